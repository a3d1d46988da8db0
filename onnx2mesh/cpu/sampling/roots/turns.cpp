#include "cpu/sampling/roots/turns.h"

#include <numeric>

namespace o2m {
namespace {

// A valley counts if its floor is below this share of its lower end. Some edge of a triangle around a thin rod has
// one, so cutting at floors closes in on the rod.
constexpr double kFloor = 0.75;
// A turn is sharp if this share of the slope's change is at one place. On a parabola, under half of it is.
constexpr double kSharp = 0.75;
// A kink between straight sides takes four values. A floor needs more, since its sign matters.
constexpr int kMostAtAKink = 5, kMostInAValley = 10;

class Search {
 public:
  Search() = default;
  Search(const Segment& segment, const TurnQuery& query)
      : query_(query), samples_{{0, segment.values[0]}, {1, segment.values[1]}} {}

  bool is_done() const { return is_done_; }
  double trial() const { return trial_; }

  void learn(double value) {
    if (value == kUnknown) return void((lowest_ = 0, is_done_ = true));
    int at = count_++;
    for (; samples_[at - 1].at > trial_; --at) samples_[at] = samples_[at - 1];
    samples_[at] = {trial_, value};
    if (count_ == 3 && !shows_a_turn()) return void(is_done_ = true);
    for (lowest_ = 0, at = 1; at < count_; ++at) lowest_ = height(at) < height(lowest_) ? at : lowest_;
    const double best = height(lowest_), room = best - bound_beside(lowest_);
    const double precision =
        query_.kind == TurnQuery::kKink ? query_.faint : larger(query_.touching, (1 - kFloor) * std::abs(best));
    is_done_ = room < precision ||
               (query_.kind == TurnQuery::kKink ? count_ - 2 == kMostAtAKink
                                                : count_ - 2 == kMostInAValley || best - room > kFloor * lower_end());
    // Beside a lone middle, the slopes are not known.
    is_done_ &= count_ > 4 || !counts();
  }

  Turn result() const {
    if (!counts()) return {};
    const double depth = -sign_ * above_chord(lowest_);
    const bool is_sharp = sharpness() > kSharp;
    if (depth <= query_.harmless && !(is_sharp && height(lowest_) < -query_.touching)) return {};
    return {is_sharp ? Turn::kSharp : Turn::kRound, depth, samples_[lowest_].at, samples_[lowest_].value};
  }

  // A place beside the lowest sample at which the value should be a little more than touching.
  double beside_film() const {
    const int way = std::abs(samples_[0].value) > std::abs(samples_[count_ - 1].value) ? -1 : 1;
    int next = lowest_ + way;
    while (next > 0 && next < count_ - 1 && std::abs(samples_[next].value) < 4 * query_.touching) next += way;
    // Not all equally far, or the middle of two on opposite sides would lie on the film.
    const auto [at, value] = samples_[lowest_];
    return at +
           (samples_[next].at - at) * smaller(query_.touching * (2 + at) / std::abs(samples_[next].value - value), 0.5);
  }

 private:
  struct Sample {
    double at, value;
  };

  double above_chord(int at) const {
    return samples_[at].value - samples_[0].value - samples_[at].at * (samples_[count_ - 1].value - samples_[0].value);
  }
  // What is minimised.
  double height(int at) const {
    return sign_ * (query_.kind == TurnQuery::kKink ? above_chord(at) : samples_[at].value);
  }

  double slope(int from, int to) const { return (height(to) - height(from)) / (samples_[to].at - samples_[from].at); }
  double lower_end() const { return smaller(height(0), height(count_ - 1)); }

  bool counts() const {
    if (lowest_ == 0 || lowest_ == count_ - 1) return false;
    const double best = height(lowest_);
    return query_.kind == TurnQuery::kKink || (best < kFloor * lower_end() && best < -sign_ * above_chord(lowest_) &&
                                               (lower_end() > 8 * query_.touching || best < -query_.touching));
  }

  // The share of the slope's change that is at the lowest sample. Samples right beside it may lie across the kink.
  double sharpness() const {
    const double place = samples_[lowest_].at;
    int before = lowest_ - 1, after = lowest_ + 1;
    while (samples_[before].at > place - place / 8) --before;
    while (samples_[after].at < place + (1 - place) / 8) ++after;
    const double jump = slope(lowest_, after) - slope(before, lowest_);
    // A side with no sample on it is short, or else it is taken to bend as a parabola would.
    const double left = before > 0 ? std::abs(slope(before, lowest_) - slope(0, before)) : jump * place;
    const double right =
        after < count_ - 1 ? std::abs(slope(after, count_ - 1) - slope(lowest_, after)) : jump * (1 - place);
    return jump / (jump + left + right);
  }

  // From the middle alone. Where the field is flat, it has steps and no kinks.
  bool shows_a_turn() {
    sign_ = (query_.kind == TurnQuery::kKink ? above_chord(1) < 0 : samples_[0].value > 0) ? 1 : -1;
    const bool is_flat = samples_[1].value == samples_[0].value || samples_[1].value == samples_[2].value;
    return -sign_ * above_chord(1) > query_.faint && !is_flat;
  }

  // How far a sample is from the secant through two others. Infinite if one of those does not exist.
  double off_secant(int at, int near, int far) const {
    if (far < 0 || far >= count_) return HUGE_VAL;
    return std::abs(height(at) - height(near) - slope(near, far) * (samples_[at].at - samples_[near].at));
  }

  // The least height that the two intervals beside a sample may hold. Sets the next trial there.
  double bound_beside(int lowest) {
    double least = HUGE_VAL;
    for (int left = std::max(lowest - 1, 0); left <= std::min(lowest, count_ - 2); ++left) {
      const double ahead = off_secant(left + 1, left, left - 1), behind = off_secant(left, left + 1, left + 2);
      const bool is_open = ahead + behind == HUGE_VAL;
      const double meeting = is_open ? ahead < behind : behind / larger(ahead + behind, 1e-300);
      const double depth = is_open ? smaller(ahead, behind) : ahead * meeting;
      const double bound = height(left) + meeting * (height(left + 1) - height(left)) - depth;
      if (!(bound < least)) continue;
      least = bound;
      // Beside an end that is the lowest, a valley can only be close to it.
      const bool is_at_an_end = lowest == 0 || lowest == count_ - 1;
      const double part = !is_open ? std::clamp(meeting, 1e-4, 1 - 1e-4) : !is_at_an_end ? 0.5 : lowest ? 0.875 : 0.125;
      trial_ = samples_[left].at + part * (samples_[left + 1].at - samples_[left].at);
    }
    return least;
  }

  TurnQuery query_;
  Sample samples_[kMostInAValley + 2];  // in order
  double trial_ = 0.5, sign_ = 1;
  int count_ = 2, lowest_ = 0;
  bool is_done_ = false;
};

}  // namespace

Buffer<Turn> find_turns(Job& job, const SampledField& field, const Buffer<Segment>& segments,
                        const Buffer<TurnQuery>& queries) {
  Buffer<Search> searches(segments.size());
  for_each_index(job, searches.size(), [&](std::size_t at) { searches[at] = Search(segments[at], queries[at]); });
  std::vector<Index> open(searches.size());
  std::iota(open.begin(), open.end(), 0);
  while (!open.empty()) step_together(job, field, segments.data(), searches.data(), open);
  Buffer<Turn> turns(searches.size());
  for_each_index(job, searches.size(), [&](std::size_t at) { turns[at] = searches[at].result(); });
  const auto touches = [&](std::size_t at) {
    return turns[at].shape == Turn::kSharp && std::abs(turns[at].value) < queries[at].touching / 2;
  };
  std::vector<Point> points;
  for (Index at = 0; at < turns.size(); ++at)
    if (touches(at))
      open.push_back(at), points.push_back(segments[at].at(turns[at].fraction = searches[at].beside_film()));
  const Buffer<double> values = field.values_at(job, points);
  for (std::size_t at = 0; at < open.size(); ++at)
    if (turns[open[at]].value = values[at]; touches(open[at])) turns[open[at]] = {};
  return turns;
}

}  // namespace o2m
