#include "cpu/exact/scan/extrema.h"

#include <unordered_set>

#include "cpu/exact/scan/grid.h"

namespace o2m {
namespace {

using Place = SparseGrid::Place;
constexpr int kSteps = SparseGrid::kSteps;
// How far the field may fall between corners, over its largest step between them.
constexpr float kReach = 1;
// The field counts as rising throughout if its least step is this many times their spread.
constexpr float kSteadiness = 1;
// A field that is noise throughout would otherwise be sampled at all 17 million points.
constexpr std::size_t kMostCubes = 1 << 18;

// A cube's 27 points, with x slowest.
using Stencil = std::array<float, 27>;
constexpr int kStrides[3] = {9, 3, 1};
constexpr int kCorners[8] = {0, 1, 3, 4, 9, 10, 12, 13};  // of its lowest eighth

Place moved(Place place, int node, int step) {
  return {place[0] + node / 9 * step, place[1] + node / 3 % 3 * step, place[2] + node % 3 * step};
}

// A point, and a neighbour on the other side of the level; or, if that is the point itself, a pit.
struct Lead {
  Place place, across;
  float shortfall;  // of the level, over the steepest step from a pit
};

class Hunt {
 public:
  Hunt(Job& job, const BoxedNet& boxed) : job_(job), grid_(job, boxed) {}

  Leads run() {
    std::vector<Place> cubes;
    for (int x = 0; x < kSteps; x += 2 * SparseGrid::kFirstStep)
      for (int y = 0; y < kSteps; y += 2 * SparseGrid::kFirstStep)
        for (int z = 0; z < kSteps; z += 2 * SparseGrid::kFirstStep) cubes.push_back({x, y, z});
    for (int step = SparseGrid::kFirstStep; step && cubes.size() <= kMostCubes; step /= 2) {
      grid_.sample(cubes, step);
      cubes = examine(cubes, step);
    }
    std::stable_sort(pits_.begin(), pits_.end(),
                     [](const Lead& a, const Lead& b) { return a.shortfall < b.shortfall; });
    for (const Lead& pit : pits_) leads_.pits.push_back(SparseGrid::position_of(pit.place));
    leads_.evaluations = grid_.evaluations();
    return std::move(leads_);
  }

 private:
  // Notes what the cubes show, and returns those of their eighths that may hide more.
  std::vector<Place> examine(const std::vector<Place>& cubes, int step) {
    constexpr std::size_t kPerTask = 256;
    struct Found {
      std::vector<Place> cubes;
      std::vector<Lead> crossings, extrema;
    };
    std::vector<Found> parts((cubes.size() + kPerTask - 1) / kPerTask);
    for_each_task(job_, parts.size(), [&](std::size_t task) {
      Found& found = parts[task];
      for (std::size_t at = task * kPerTask; at < std::min(cubes.size(), (task + 1) * kPerTask); ++at) {
        Stencil values;
#pragma GCC unroll 27
        for (int node = 0; node < 27; ++node) values[node] = grid_[moved(cubes[at], node, step)];
        find_crossings(values, cubes[at], step, found.crossings);
        for (const int first : kCorners) {
          const Place place = moved(cubes[at], first, step);
          if (!may_hide_part(values, first, place, step)) continue;
          if (step > 1) found.cubes.push_back(place);
          if (step <= 2) find_extrema(values, first, place, step, found.extrema);
        }
      }
    });
    std::vector<Place> smaller_cubes;
    for (const Found& found : parts) {
      smaller_cubes.insert(smaller_cubes.end(), found.cubes.begin(), found.cubes.end());
      for (const Lead& lead : found.crossings) note(lead);
    }
    for (const Found& found : parts)
      for (const Lead& lead : found.extrema) note(lead);
    return smaller_cubes;
  }

  void note(const Lead& lead) {
    if (!noted_.insert((lead.place[0] * 512 + lead.place[1]) * 512 + lead.place[2]).second) return;
    if (lead.across == lead.place) return pits_.push_back(lead);
    const bool is_outside = grid_[lead.place] > 0;
    for (const bool wanted : {false, true})
      leads_.segments.push_back(SparseGrid::position_of(wanted == is_outside ? lead.place : lead.across));
  }

  // The field's rise over the step that ends at `place`, or starts there if `way` is 1. NaN if it is unknown.
  float rise_beyond(Place place, float value, int axis, int way, int step) const {
    for (const int steps : {1, 2}) {
      place[axis] += way * step;
      if (place[axis] < 0 || place[axis] > kSteps) break;
      if (const float other = grid_[place]; !std::isnan(other)) return way * (other - value) / steps;
    }
    return NAN;
  }

  // For the small cube of a stencil whose lowest corner is `first`. Each edge is judged with the two that continue it.
  bool may_hide_part(const Stencil& values, int first, const Place& place, int step) const {
    float low = HUGE_VALF, high = -HUGE_VALF, steepest = 0, least[3], most[3];
    for (const int corner : kCorners) {
      low = std::min(low, values[first + corner]);
      high = std::max(high, values[first + corner]);
    }
    // A NaN changes nothing.
    const auto include = [&](int axis, float rise) {
      least[axis] = std::min(least[axis], rise);
      most[axis] = std::max(most[axis], rise);
    };
    const auto is_steady = [&](int axis) {
      // A part that a wall cuts off may have its extreme on the wall, where the field still rises inward.
      return place[axis] != 0 && place[axis] + step != kSteps &&
             std::max(least[axis], -most[axis]) > kSteadiness * (most[axis] - least[axis]);
    };
    for (int axis = 0; axis < 3; ++axis) {
      const int along = kStrides[axis], start = first - (place[axis] & step ? along : 0);
      least[axis] = HUGE_VALF, most[axis] = -HUGE_VALF;
      for (const int corner : kCorners) include(axis, values[start + corner + along] - values[start + corner]);
      steepest = std::max({steepest, most[axis], -least[axis]});
    }
    if (!(std::max(low, -high) < kReach * steepest)) return false;
    for (int axis = 0; axis < 3; ++axis) {
      const bool is_upper = place[axis] & step;
      for (int corner = 0; corner < 8 && is_steady(axis); ++corner) {
        const int node = kCorners[corner];
        if (bool(corner & 4 >> axis) == is_upper)
          include(axis, rise_beyond(moved(place, node, step), values[first + node], axis, is_upper ? 1 : -1, step));
      }
      if (is_steady(axis)) return false;
    }
    return true;
  }

  // A new point whose sign differs from that of all the older ones around it is a part that they did not show.
  static void find_crossings(const Stencil& values, const Place& cube, int step, std::vector<Lead>& found) {
    unsigned outside = 0;
    for (int node = 0; node < 27; ++node) outside |= unsigned(values[node] > 0) << node;
    if (outside == 0 || outside == (1u << 27) - 1) return;
    const auto differ = [outside](int a, int b) -> bool { return (outside >> a ^ outside >> b) & 1; };
    const auto add = [&](int from, int to) { found.push_back({moved(cube, from, step), moved(cube, to, step), 0}); };
#pragma GCC unroll 27
    for (int node = 0; node < 27; ++node) {
      bool is_alone = true;
      int beside = -1;
      for (const int along : kStrides) {
        if (node / along % 3 != 1) continue;
        is_alone &= differ(node - along, node) & differ(node + along, node);
        beside = node - along;
      }
      if (beside >= 0 && is_alone) add(node, beside);
      // The first grid's own corners have no older points around them.
      for (int axis = 0; step == SparseGrid::kFirstStep && beside < 0 && axis < 3; ++axis) {
        const int next = node + (node / kStrides[axis] % 3 ? -1 : 1) * kStrides[axis];
        if (differ(next, node)) add(node, next);
      }
    }
  }

  // The corners of a small cube that are lower, or higher, than all their known neighbours.
  void find_extrema(const Stencil& values, int first, const Place& cube, int step, std::vector<Lead>& found) const {
    for (const float side : {1, -1}) {
      const int node = *std::min_element(std::begin(kCorners), std::end(kCorners), [&](int a, int b) {
        return side * values[first + a] < side * values[first + b];
      });
      const Place place = moved(cube, node, step);
      const float value = values[first + node];
      Place across = place;
      float steepest = 0;
      for (int way = 0; way < 6 && steepest >= 0; ++way) {
        Place beside = place;
        beside[way / 2] += way % 2 ? step : -step;
        const float other = unsigned(beside[way / 2]) > kSteps ? NAN : grid_[beside], rise = side * (other - value);
        if (std::isnan(rise)) continue;
        steepest = rise < 0 ? -1 : std::max(steepest, rise);
        if ((other > 0) != (value > 0)) across = beside;
      }
      const float shortfall = side * value / steepest;
      const bool is_past_level = (value > 0) != (side > 0);
      if (steepest > 0 && (is_past_level ? across != place : shortfall < kReach))
        found.push_back({place, across, shortfall});
    }
  }

  Job& job_;
  SparseGrid grid_;
  std::unordered_set<int> noted_;
  std::vector<Lead> pits_;
  Leads leads_;
};

}  // namespace

Leads find_leads(Job& job, const BoxedNet& boxed) { return Hunt(job, boxed).run(); }

}  // namespace o2m
