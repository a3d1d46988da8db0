#include "cpu/sampling/roots/roots.h"

namespace o2m {
namespace {

// Below this many points, a call costs more than its values. So the last searches try many places at once.
constexpr std::size_t kSmallCall = 1024;
// Enough roots to tell a field on which secants mostly fail from one on which they seldom do.
constexpr std::size_t kConfirmed = 64;

// As multiples of the precision: how well a straight field's secants agree in float32, and the longest step to take on
// trust.
constexpr double kStraight = 0.01, kLongestStep = 8;

class Search {
 public:
  Search() = default;
  Search(const Segment& segment, double precision, bool trusts_secants)
      : ends_{{0, segment.values[0]}, {1, segment.values[1]}},
        precision_(precision / segment.span()),
        guess_(is_level() ? 0.5 : zero_of(ends_[0], ends_[1])),
        trusts_secants_(trusts_secants),
        is_lost_(segment.values[0] == kUnknown || segment.values[1] == kUnknown) {}

  bool is_done() const { return secants_agree_ || is_lost_ || width() <= precision_; }
  bool is_lost() const { return is_lost_; }
  void distrust_secants() { trusts_secants_ = secants_agree_ = false; }
  double guess() const { return guess_; }
  // Off the ends, where a value would tell nothing new.
  double trial() const {
    const double aside = checks_ == 2 ? -0.49 : checks_ == 1 ? 0.49 : 0;
    return std::clamp(guess_ + aside * precision_, ends_[0].at + precision_ / 2, ends_[1].at - precision_ / 2);
  }

  void learn(double value) {
    const Sample fresh = {trial(), value};
    is_lost_ = value == kUnknown;
    Sample& end = ends_[(value > 0) != (ends_[0].value > 0)];
    if (checks_) {
      end = fresh;
      checks_ = guess_ < ends_[1].at ? checks_ - 1 : 0;
      if (!checks_ && !(is_done() && guess_ > ends_[0].at && guess_ < ends_[1].at)) guess_ = middle();
      return;
    }
    const double before = width(), chord = zero_of(ends_[0], ends_[1]), beyond = zero_of(end, fresh);
    // A film has the zero of a straight field too, so there the sign must be seen on both sides.
    if (std::abs(beyond - chord) < kStraight * precision_ && !is_level()) return void((guess_ = chord, checks_ = 2));
    const Sample dropped = std::exchange(end, fresh);
    // Where the field bends one way, the root lies between the zeros of the secants on both sides of the trial.
    const double within = zero_of(ends_[0], ends_[1]);
    // Beside an end that is far nearer to zero than the other, the secants agree even if the field then levels off.
    const bool converges = std::abs(fresh.value) < std::abs(dropped.value) / 4 && beyond >= ends_[0].at &&
                           beyond <= ends_[1].at && !is_level();
    const double weight = width() / before;  // this makes it the parabola's root, to first order
    guess_ = converges ? weight * beyond + (1 - weight) * within : middle();
    // Across an inflection they are wrong alike, by a part of their step.
    secants_agree_ = converges && trusts_secants_ && std::abs(within - beyond) <= 2 * precision_ &&
                     std::abs(guess_ - fresh.at) <= kLongestStep * precision_;
    // As in Brent's method, two slow steps are followed by a halving.
    const bool is_slow = weight > 0.5;
    if (std::exchange(was_slow_, is_slow) && is_slow && !is_done()) guess_ = middle();
  }

  // The places that cut the bracket into equal parts.
  double section(int part, int parts) const { return ends_[0].at + width() * part / parts; }
  void learn_sections(const double* values, int parts) {
    Sample before = ends_[0], after = ends_[1];
    for (int part = 1; part < parts; ++part) {
      const bool is_past = (values[part - 1] > 0) != (ends_[0].value > 0);
      (is_past ? after : before) = {section(part, parts), values[part - 1]};
      is_lost_ |= values[part - 1] == kUnknown;
      if (is_past) break;
    }
    ends_[0] = before, ends_[1] = after;
    guess_ = is_level() ? middle() : zero_of(before, after);
  }

 private:
  struct Sample {
    double at, value;
  };

  static double zero_of(const Sample& a, const Sample& b) {
    return a.at + (b.at - a.at) * (a.value / (a.value - b.value));
  }
  double width() const { return ends_[1].at - ends_[0].at; }
  double middle() const { return ends_[0].at + width() / 2; }
  // A field may be zero over a whole region, which says nothing of where that ends.
  bool is_level() const { return std::min(std::abs(ends_[0].value), std::abs(ends_[1].value)) < 1e-200; }

  Sample ends_[2];
  double precision_, guess_;
  int checks_ = 0;  // that are left, beside the guess
  bool trusts_secants_, is_lost_, secants_agree_ = false, was_slow_ = false;
};

void finish(Job& job, const SampledField& field, const Buffer<Segment>& segments, Buffer<Search>& searches) {
  std::vector<Index> open = collect<Index>(job, searches.size(), [&](std::size_t at, std::vector<Index>& found) {
    if (!searches[at].is_done()) found.push_back(Index(at));
  });
  for (bool is_first = true; !open.empty(); is_first = false) {
    const int parts = int(std::min(kSmallCall / open.size(), std::size_t(32)));
    if (is_first || parts < 8) {
      step_together(job, field, segments.data(), searches.data(), open);
      continue;
    }
    std::vector<Point> sections;
    for (const Index at : open)
      for (int part = 1; part < parts; ++part) sections.push_back(segments[at].at(searches[at].section(part, parts)));
    const Buffer<double> values = field.values_at(job, sections);
    for (std::size_t at = 0; at < open.size(); ++at)
      searches[open[at]].learn_sections(&values[at * (parts - 1)], parts);
    open.erase(std::remove_if(open.begin(), open.end(), [&](Index at) { return searches[at].is_done(); }), open.end());
  }
}

// Whether the sign changes beside nearly all of a sample of the roots.
bool are_confirmed(Job& job, const SampledField& field, const Buffer<Segment>& segments, const Buffer<Search>& searches,
                   double precision) {
  std::vector<Point> points;
  for (std::size_t sample = 0; sample < kConfirmed; ++sample) {
    const std::size_t at = sample * searches.size() / kConfirmed;
    for (const double aside : {-3 * precision, 3 * precision})
      points.push_back(segments[at].at(std::clamp(searches[at].guess() + aside / segments[at].span(), 0.0, 1.0)));
  }
  const Buffer<double> values = field.values_at(job, points);
  std::size_t failures = 0;
  for (std::size_t at = 0; at < values.size(); at += 2) failures += (values[at] > 0) == (values[at + 1] > 0);
  return failures <= kConfirmed / 4;
}

template <class Trusts>
Buffer<Search> searched(Job& job, const SampledField& field, const Buffer<Segment>& segments, double precision,
                        const Trusts& trusts_secants) {
  Buffer<Search> searches(segments.size());
  for_each_index(job, searches.size(),
                 [&](std::size_t at) { searches[at] = Search(segments[at], precision, trusts_secants(at)); });
  finish(job, field, segments, searches);
  return searches;
}

Buffer<double> guesses_of(Job& job, const Buffer<Search>& searches) {
  Buffer<double> fractions(searches.size());
  for_each_index(job, searches.size(),
                 [&](std::size_t at) { fractions[at] = searches[at].is_lost() ? NAN : searches[at].guess(); });
  return fractions;
}

}  // namespace

Buffer<double> find_certain_roots(Job& job, const SampledField& field, const Buffer<Segment>& segments,
                                  double precision) {
  return guesses_of(job, searched(job, field, segments, precision, [](std::size_t) { return false; }));
}

Buffer<double> find_roots(Job& job, const SampledField& field, const Buffer<Segment>& segments, double precision,
                          const std::vector<char>& near_kinks, bool& trusts_secants) {
  // A large call tries them anew: a wavy field misleads them only on long segments.
  const bool confirms = segments.size() >= kSmallCall;
  Buffer<Search> searches = searched(job, field, segments, precision,
                                     [&](std::size_t at) { return (trusts_secants || confirms) && !near_kinks[at]; });
  if (confirms && !(trusts_secants = are_confirmed(job, field, segments, searches, precision))) {
    for (Search& search : searches) search.distrust_secants();
    finish(job, field, segments, searches);
  }
  return guesses_of(job, searches);
}

int order_of_roots(Job& job, const SampledField& field, const Buffer<Segment>& segments, double scale) {
  Buffer<Segment> some;
  for (std::size_t at = 0; at < segments.size(); at += segments.size() / 8 + 1) some.push_back(segments[at]);
  const Buffer<double> fractions = find_certain_roots(job, field, some, scale / 16);
  std::vector<Point> points;
  for (std::size_t at = 0; at < some.size(); ++at)
    for (const double distance : {scale, 2 * scale})
      if (!std::isnan(fractions[at]))
        points.push_back(some[at].at(
            std::clamp(fractions[at] + std::copysign(distance, 0.5 - fractions[at]) / some[at].span(), 0.0, 1.0)));
  if (points.empty()) return 1;
  const Buffer<double> values = field.values_at(job, points);
  std::vector<double> orders;
  for (std::size_t at = 0; at < values.size(); at += 2)
    orders.push_back(std::log2((std::abs(values[at + 1]) + 1e-300) / (std::abs(values[at]) + 1e-300)));
  // Nearly all must agree.
  std::sort(orders.begin(), orders.end());
  const long order = std::lround(orders[orders.size() / 4]);
  return order > 1 && order == std::lround(orders[orders.size() * 3 / 4]) ? int(order) : 1;
}

}  // namespace o2m
