#include "cpu/sampling/roots/roots.h"

namespace o2m {
namespace {

// The last few searches cut their brackets into many parts at once, since then the calls are the cost.
constexpr int kSections = 12;
constexpr std::size_t kFewSearches = 64;
// So many roots are checked: of the first that are found, and then wherever that is a small part of the work.
constexpr std::size_t kConfirmedRoots = 64, kManyRoots = 1024;

class Search {
 public:
  // Unless it `trusts_chords`, it goes on until the sign changes within the precision.
  Search(const Bracket& bracket, bool trusts_chords)
      : ends_{{0, bracket.values[0]}, {1, bracket.values[1]}},
        precision_(bracket.precision / length(bracket.ends[1] - bracket.ends[0])),
        guess_(is_level() ? 0.5 : zero_of(ends_[0], ends_[1])),
        is_done_(precision_ >= 1),
        trusts_chords_(trusts_chords) {}

  bool is_done() const { return is_done_; }
  bool is_step() const { return is_step_; }
  double guess() const { return guess_; }
  double slope() const { return std::abs(ends_[1].value - ends_[0].value) / width(); }
  // Off the ends, where a value would tell nothing new.
  double trial() const {
    const double margin = std::min(width() / 64, precision_);
    return std::clamp(guess_, ends_[0].at + margin, ends_[1].at - margin);
  }

  // The places that cut the bracket into equal parts.
  double section(int part) const { return ends_[0].at + width() * (part + 1) / kSections; }
  void learn_sections(const double* values) {
    Sample before = ends_[0], after = ends_[1];
    for (int part = 0; part < kSections - 1; ++part) {
      const bool is_past = (values[part] > 0) != (ends_[0].value > 0);
      (is_past ? after : before) = {section(part), values[part]};
      if (is_past) break;
    }
    ends_[0] = before, ends_[1] = after;
    guess_ = is_level() ? before.at + width() / 2 : zero_of(before, after);
    is_done_ = width() <= 2 * precision_;
  }

  void learn(double value) {
    const Sample fresh = {trial(), value};
    const double before = width();
    const bool was_level = is_level();
    const Sample dropped = std::exchange(ends_[(value > 0) != (ends_[0].value > 0)], fresh);
    // Where the field bends one way, the root lies between the zeros of the chords on both sides of the trial.
    const double within = zero_of(ends_[0], ends_[1]), beyond = zero_of(dropped, fresh);
    // Beside an end that is far nearer to zero than the other, the chords agree even if the field then levels off.
    const bool converges = std::abs(fresh.value) < std::abs(dropped.value) / 4;
    const bool agree = converges && beyond >= ends_[0].at && beyond <= ends_[1].at && !is_level();
    is_step_ = !agree;
    if (agree) {
      const double weight = width() / before;  // this makes it the parabola's root, to first order
      guess_ = weight * beyond + (1 - weight) * within;
    } else if (is_level() && !was_level && width() > 2 * precision_) {
      guess_ = fresh.at + (fresh.at == ends_[0].at ? precision_ : -precision_);  // most likely the root itself
    } else {
      guess_ = ends_[0].at + width() / 2;
    }
    is_done_ = (agree && trusts_chords_ ? std::abs(within - beyond) : width()) <= 2 * precision_;
    // A little past the root, so that the bracket closes from its far end too.
    if (agree && !is_done_ && !trusts_chords_) guess_ += fresh.at == ends_[0].at ? precision_ / 2 : -precision_ / 2;
    slow_steps_ = width() > before / 2 ? slow_steps_ + 1 : 0;
    if (!is_done_ && slow_steps_ >= 3) guess_ = ends_[0].at + width() / 2;
  }

 private:
  struct Sample {
    double at, value;
  };

  static double zero_of(const Sample& a, const Sample& b) {
    return a.at + (b.at - a.at) * (a.value / (a.value - b.value));
  }
  double width() const { return ends_[1].at - ends_[0].at; }
  // A field may be zero over a whole region, which says nothing of where that ends.
  bool is_level() const { return std::min(std::abs(ends_[0].value), std::abs(ends_[1].value)) < 1e-200; }

  Sample ends_[2];
  double precision_, guess_;
  bool is_done_, trusts_chords_, is_step_ = true;
  int slow_steps_ = 0;
};

std::vector<Root> search_all(Job& job, const SampledField& field, const std::vector<Bracket>& brackets,
                             bool trusts_chords) {
  std::vector<Search> searches;
  searches.reserve(brackets.size());
  std::vector<Index> open;
  for (const Bracket& bracket : brackets)
    if (!searches.emplace_back(bracket, trusts_chords).is_done()) open.push_back(Index(searches.size() - 1));
  Buffer<Point> points(open.size());
  Buffer<double> values(open.size());
  while (open.size() > kFewSearches) {
    for_each_index(job, open.size(), [&](std::size_t at) {
      const Point(&ends)[2] = brackets[open[at]].ends;
      points[at] = ends[0] + searches[open[at]].trial() * (ends[1] - ends[0]);
    });
    field.evaluate(job, points.data(), open.size(), values.data());
    open = collect<Index>(job, open.size(), [&](std::size_t at, std::vector<Index>& still_open) {
      searches[open[at]].learn(values[at]);
      if (!searches[open[at]].is_done()) still_open.push_back(open[at]);
    });
  }
  while (!open.empty()) {
    std::vector<Point> sections;
    for (const Index at : open)
      for (int part = 0; part < kSections - 1; ++part)
        sections.push_back(brackets[at].ends[0] +
                           searches[at].section(part) * (brackets[at].ends[1] - brackets[at].ends[0]));
    const std::vector<double> found = field.values_at(job, sections);
    for (std::size_t at = 0; at < open.size(); ++at) searches[open[at]].learn_sections(&found[at * (kSections - 1)]);
    open.erase(std::remove_if(open.begin(), open.end(), [&](Index at) { return searches[at].is_done(); }), open.end());
  }
  std::vector<Root> roots(brackets.size());
  for_each_index(job, roots.size(), [&](std::size_t at) {
    roots[at] = {searches[at].guess(), searches[at].slope() / length(brackets[at].ends[1] - brackets[at].ends[0]),
                 searches[at].is_step()};
  });
  return roots;
}

// The share of a sample of the roots beside which the sign changes. It does not where the field has no slope at the
// surface, as a squared distance has none: there both chords are wrong alike.
double share_confirmed(Job& job, const SampledField& field, const std::vector<Bracket>& brackets,
                       const std::vector<Root>& roots) {
  const std::size_t count = kConfirmedRoots;
  std::vector<Point> points;
  for (std::size_t sample = 0; sample < count; ++sample) {
    const std::size_t at = sample * roots.size() / count;
    const Vec3 step = brackets[at].ends[1] - brackets[at].ends[0];
    for (const double aside : {-3 * brackets[at].precision, 3 * brackets[at].precision})
      points.push_back(brackets[at].ends[0] + std::clamp(roots[at].fraction + aside / length(step), 0.0, 1.0) * step);
  }
  std::vector<double> values(points.size());
  field.evaluate(job, points.data(), points.size(), values.data());
  std::size_t confirmed = 0;
  for (std::size_t sample = 0; sample < count; ++sample)
    confirmed += (values[2 * sample] > 0) != (values[2 * sample + 1] > 0);
  return double(confirmed) / double(count);
}

}  // namespace

void SampledField::evaluate(Job& job, const Point* points, std::size_t count, double* values) const {
  if (!is_shareable) {
    for (std::size_t first = 0; first < count; first += batch)
      call(points + first, std::min(batch, count - first), values + first);
    return;
  }
  // Enough of them to share out, but none so small that the call is the cost.
  const std::size_t size = std::clamp(count / 8, (batch + 7) / 8, batch), tasks = (count + size - 1) / size;
  for_each_task(job, tasks, [&](std::size_t task) {
    const std::size_t first = task * count / tasks, last = (task + 1) * count / tasks;
    call(points + first, last - first, values + first);
  });
}

std::vector<Root> find_certain_roots(Job& job, const SampledField& field, const std::vector<Bracket>& brackets) {
  return search_all(job, field, brackets, false);
}

std::vector<Root> find_roots(Job& job, const SampledField& field, const std::vector<Bracket>& brackets,
                             std::optional<bool>& trusts_chords) {
  if (trusts_chords != false) {
    std::vector<Root> roots = search_all(job, field, brackets, true);
    if (roots.size() < (trusts_chords ? kManyRoots : kConfirmedRoots)) return roots;
    const double share = share_confirmed(job, field, brackets, roots);
    trusts_chords = share > 0.4;
    if (share >= 0.75) return roots;
    // A field that is merely wavy fails only on long edges.
    if (*trusts_chords) return search_all(job, field, brackets, false);
  }
  // Halving leaves all of the precision as error, and the secants only a small part of it.
  std::vector<Bracket> finer = brackets;
  for (Bracket& bracket : finer) bracket.precision /= 4;
  return search_all(job, field, finer, false);
}

}  // namespace o2m
