#include "cpu/adaptive/extrema.h"

#include <optional>

#include "cpu/adaptive/lattice.h"

namespace o2m {
namespace {

constexpr int kSteps = 256, kFirstWidth = 16;
// How far the field may fall between corners, over its largest step between them.
constexpr double kReach = 1;
// The field counts as rising throughout if its least step is this many times their spread.
constexpr double kSteadiness = 1;
// A field that is noise throughout would otherwise be sampled at all 17 million points.
constexpr std::size_t kMostCubes = 1 << 18;

// A cube's 27 points, with x slowest.
using Stencil = std::array<Index, 27>;
constexpr int kStrides[3] = {9, 3, 1};
constexpr int kCorners[8] = {0, 1, 3, 4, 9, 10, 12, 13};  // of its lowest eighth

Place moved(Place place, int node, int step) {
  return {place[0] + node / 9 * step, place[1] + node / 3 % 3 * step, place[2] + node % 3 * step};
}

// Off round numbers, where hand-made models have their creases, but on the walls at both ends.
Point position_of(const Place& place) {
  constexpr double kShifts[3] = {0.231, -0.157, 0.073};
  Point point;
  for (int axis = 0; axis < 3; ++axis)
    point[axis] = (place[axis] + (place[axis] % kSteps ? kShifts[axis] : 0)) / kSteps;
  return point;
}

// A point's index by its place. Each grid keeps its own new points in bricks, so that neighbours share cache lines.
class BrickMap {
 public:
  BrickMap() {
    for (int level = 0; level < kLevels; ++level) bricks_[level].resize(side(level) * side(level) * side(level));
  }

  Index find(const Place& place) const {
    const Address at = address(place);
    return indices_[bricks_[at.level][at.brick] + at.within];
  }

  Index& slot(const Place& place) {
    const Address at = address(place);
    Index& brick = bricks_[at.level][at.brick];
    if (!brick) {
      brick = Index(indices_.size());
      indices_.resize(indices_.size() + kBrick, kNone);
    }
    return indices_[brick + at.within];
  }

 private:
  static constexpr int kLevels = 4, kBrick = 64;
  static_assert(1 << kLevels == kFirstWidth);
  struct Address {
    int level, brick, within;
  };

  static int side(int level) { return (kSteps >> level) / 4 + 1; }
  static Address address(const Place& place) {
    const int level = __builtin_ctz(unsigned(place[0] | place[1] | place[2] | kFirstWidth / 2));
    const int x = place[0] >> level, y = place[1] >> level, z = place[2] >> level;
    return {level, ((x >> 2) * side(level) + (y >> 2)) * side(level) + (z >> 2), (x & 3) << 4 | (y & 3) << 2 | (z & 3)};
  }

  std::vector<Index> bricks_[kLevels];
  std::vector<Index> indices_ = std::vector<Index>(kBrick, kNone);  // the first brick stays empty
};

class Hunt {
 public:
  Hunt(Job& job, const SampledField& field) : job_(job), field_(field) {}

  Leads run() {
    std::vector<Place> cubes;
    for (int x = 0; x < kSteps; x += kFirstWidth)
      for (int y = 0; y < kSteps; y += kFirstWidth)
        for (int z = 0; z < kSteps; z += kFirstWidth) cubes.push_back({x, y, z});
    for (int step = kFirstWidth / 2; step && cubes.size() <= kMostCubes; step /= 2) {
      const std::vector<Stencil> stencils = sample(cubes, step);
      for (std::size_t at = 0; at < cubes.size(); ++at) note_crossings(stencils[at], step == kFirstWidth / 2);
      cubes = collect<Place>(job_, cubes.size(), [&](std::size_t at, std::vector<Place>& found) {
        double values[27];
        for (int node = 0; node < 27; ++node) values[node] = values_[stencils[at][node]];
        for (const int first : kCorners)
          if (may_hide_part(values, first, moved(cubes[at], first, step), step))
            found.push_back(moved(cubes[at], first, step));
      });
      if (step <= 2) note_extrema(cubes, step);
    }
    std::sort(pits_.begin(), pits_.end());
    for (const auto& pit : pits_) leads_.pits.push_back(positions_[pit.second]);
    return std::move(leads_);
  }

 private:
  std::vector<Stencil> sample(const std::vector<Place>& cubes, int step) {
    std::vector<Stencil> stencils(cubes.size());
    const std::size_t known = positions_.size();
    for (std::size_t at = 0; at < cubes.size(); ++at) {
      if (at % kSlice == 0) job_.check();
#pragma GCC unroll 27
      for (int node = 0; node < 27; ++node) {
        const Place place = moved(cubes[at], node, step);
        Index& index = map_.slot(place);
        if (index == kNone) {
          index = Index(positions_.size());
          positions_.push_back(position_of(place));
        }
        stencils[at][node] = index;
      }
    }
    values_.resize(positions_.size());
    is_noted_.resize(positions_.size());
    field_.evaluate(job_, positions_.data() + known, positions_.size() - known, values_.data() + known);
    return stencils;
  }

  // The field's rise over the step that ends at `place`, or starts there if `way` is 1.
  std::optional<double> rise_beyond(Place place, double value, int axis, int way, int step) const {
    for (const int steps : {1, 2}) {
      place[axis] += way * step;
      if (place[axis] < 0 || place[axis] > kSteps) break;
      if (const Index other = map_.find(place); other != kNone) return way * (values_[other] - value) / steps;
    }
    return {};
  }

  // For the small cube of a stencil whose lowest corner is `first`. Each edge is judged with the two that continue it.
  bool may_hide_part(const double* values, int first, const Place& place, int step) const {
    double low = HUGE_VAL, high = -HUGE_VAL, steepest = 0, least[3], most[3];
    for (const int corner : kCorners) {
      low = smaller(low, values[first + corner]);
      high = larger(high, values[first + corner]);
    }
    const auto note = [&](int axis, double rise) {
      least[axis] = smaller(least[axis], rise);
      most[axis] = larger(most[axis], rise);
    };
    for (int axis = 0; axis < 3; ++axis) {
      const int along = kStrides[axis], start = first - (place[axis] & step ? along : 0);
      least[axis] = HUGE_VAL, most[axis] = -HUGE_VAL;
      for (const int corner : kCorners) {
        const int from = start + corner;
        note(axis, values[from + along] - values[from]);
      }
      steepest = larger(steepest, larger(most[axis], -least[axis]));
    }
    if (!(larger(low, -high) < kReach * steepest)) return false;
    for (int axis = 0; axis < 3; ++axis) {
      // A part that a wall cuts off may have its extreme on the wall, where the field still rises inward.
      if (place[axis] == 0 || place[axis] + step == kSteps) continue;
      const auto is_steady = [&] {
        return larger(least[axis], -most[axis]) > kSteadiness * (most[axis] - least[axis]);
      };
      const bool is_upper = place[axis] & step;
      for (int corner = 0; corner < 8 && is_steady(); ++corner) {
        if (bool(corner & 4 >> axis) != is_upper) continue;
        const int node = kCorners[corner];
        if (const auto rise =
                rise_beyond(moved(place, node, step), values[first + node], axis, is_upper ? 1 : -1, step))
          note(axis, *rise);
      }
      if (is_steady()) return false;
    }
    return true;
  }

  void note_segment(Index from, Index to) {
    if (std::exchange(is_noted_[from], true)) return;
    if (values_[from] > 0) std::swap(from, to);
    leads_.segments.insert(leads_.segments.end(), {positions_[from], positions_[to]});
  }

  // A new point whose sign differs from that of all the older ones around it is a part that they did not show.
  void note_crossings(const Stencil& stencil, bool is_first) {
    const auto is_outside = [&](int node) { return values_[stencil[node]] > 0; };
    unsigned outside = 0;
    for (int node = 0; node < 27; ++node) outside |= unsigned(is_outside(node)) << node;
    if (outside == 0 || outside == (1u << 27) - 1) return;
    for (int node = 0; node < 27; ++node) {
      bool is_alone = true;
      int beside = -1;
      for (const int along : kStrides) {
        if (node / along % 3 != 1) continue;
        is_alone &= is_outside(node - along) != is_outside(node) && is_outside(node + along) != is_outside(node);
        beside = node - along;
      }
      if (beside >= 0 && is_alone) note_segment(stencil[node], stencil[beside]);
      // The first grid's own corners have no older points around them.
      for (int axis = 0; is_first && beside < 0 && axis < 3; ++axis) {
        const int next = node + (node / kStrides[axis] % 3 ? -1 : 1) * kStrides[axis];
        if (is_outside(next) != is_outside(node)) note_segment(stencil[node], stencil[next]);
      }
    }
  }

  // The corners of these cubes that are lower, or higher, than all their known neighbours.
  void note_extrema(const std::vector<Place>& cubes, int step) {
    struct Extremum {
      Index point, across;  // a neighbour on the other side of the level, or none
      double shortfall;     // of the level, over the steepest step from it
    };
    const std::vector<Extremum> extrema =
        collect<Extremum>(job_, cubes.size(), [&](std::size_t at, std::vector<Extremum>& found) {
          std::array<std::pair<double, int>, 8> corners;
          int count = 0;
          for (const int node : kCorners) corners[count++] = {values_[map_.find(moved(cubes[at], node, step))], node};
          for (const double side : {1, -1}) {
            const int node = (side > 0 ? std::min_element(corners.begin(), corners.end())
                                       : std::max_element(corners.begin(), corners.end()))
                                 ->second;
            const Place place = moved(cubes[at], node, step);
            Extremum extremum = {map_.find(place), kNone, 0};
            const double value = values_[extremum.point];
            double steepest = 0;
            for (int way = 0; way < 6 && steepest >= 0; ++way) {
              Place beside = place;
              beside[way / 2] += way % 2 ? step : -step;
              const Index other = unsigned(beside[way / 2]) > kSteps ? kNone : map_.find(beside);
              if (other == kNone) continue;
              const double rise = side * (values_[other] - value);
              steepest = rise < 0 ? -1 : larger(steepest, rise);
              if ((values_[other] > 0) != (value > 0)) extremum.across = other;
            }
            extremum.shortfall = side * value / steepest;
            const bool is_past_level = (value > 0) != (side > 0);
            if (steepest > 0 && (is_past_level ? extremum.across != kNone : extremum.shortfall < kReach))
              found.push_back(extremum);
          }
        });
    for (const auto& [point, across, shortfall] : extrema) {
      if (across != kNone)
        note_segment(point, across);
      else if (!std::exchange(is_noted_[point], true))
        pits_.emplace_back(shortfall, point);
    }
  }

  Job& job_;
  const SampledField& field_;
  BrickMap map_;
  std::vector<Point> positions_;
  std::vector<double> values_;
  std::vector<char> is_noted_;
  std::vector<std::pair<double, Index>> pits_;
  Leads leads_;
};

}  // namespace

Leads find_leads(Job& job, const SampledField& field) { return Hunt(job, field).run(); }

}  // namespace o2m
