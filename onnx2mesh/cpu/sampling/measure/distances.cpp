#include "cpu/sampling/measure/distances.h"

#include "cpu/sampling/roots/roots.h"

namespace o2m {
namespace {

// Of the scale. It is what `max_distance` may be off by.
constexpr double kPrecision = 0.02;
// Each turn tries so many points, and narrows the search by this factor. The last are a hundredth of the gap apart,
// which meets the thinnest sheet that is meshed.
constexpr int kTrials = 32, kTurns = 10;
constexpr double kNarrowing = 0.6;

// One of `kTrials` directions that spread evenly, as a sunflower's seeds do; others for each turn.
Vec3 direction(int trial, int turn) {
  const double height = (2 * trial + 1.0) / kTrials - 1, angle = 2.39996 * trial + turn,
               radius = std::sqrt(1 - height * height);
  const double parts[3] = {radius * std::cos(angle), radius * std::sin(angle), height};
  return {parts[turn % 3], parts[(turn + 1) % 3], parts[(turn + 2) % 3]};
}

}  // namespace

Buffer<double> DistanceSearch::values_at(std::vector<Point> points) const {
  for (Point& point : points) point = box_.clamped(point);
  return field_.values_at(job_, points);
}

void DistanceSearch::evaluate(std::vector<Gap>& gaps) const {
  std::vector<Point> points;
  for (const Gap& gap : gaps) points.push_back(gap.on_mesh);
  const Buffer<double> values = values_at(std::move(points));
  for (std::size_t at = 0; at < gaps.size(); ++at) gaps[at].value = values[at];
}

void DistanceSearch::along_normals(std::vector<Gap>& gaps) const {
  std::vector<std::pair<Gap*, Segment>> open;
  for (Gap& gap : gaps) {
    const bool is_on_a_cap = !(gap.value > 0) && box_.walls_at(gap.on_mesh);
    gap.on_surface = gap.on_mesh, gap.distance = is_on_a_cap ? 0 : HUGE_VAL;
    if (!is_on_a_cap && gap.value != kUnknown)
      open.push_back({&gap, {{gap.on_mesh, gap.on_mesh}, {gap.value, gap.value}}});
  }
  // In ever longer steps, since a long one could pass through a thin part.
  std::vector<Gap*> owners;
  Buffer<Segment> crossing;
  for (double step = scale_; step < 2 * reach_ && !open.empty(); step *= 2) {
    std::vector<Point> points;
    for (const auto& [gap, segment] : open) points.push_back(box_.clamped(gap->on_mesh + step * way_of(*gap)));
    const Buffer<double> values = values_at(points);
    std::size_t left = 0;
    for (std::size_t at = 0; at < points.size(); ++at) {
      const auto [gap, last] = open[at];
      const Segment segment = {{last.ends[1], points[at]}, {last.values[1], values[at]}};
      if ((values[at] > 0) == (gap->value > 0))
        open[left++] = {gap, segment};
      else
        owners.push_back(gap), crossing.push_back(segment);
    }
    open.resize(left);
  }
  bool trusts_secants = false;
  const Buffer<double> fractions =
      find_roots(job_, field_, crossing, 2 * kPrecision * scale_, std::vector<char>(crossing.size()), trusts_secants);
  for (std::size_t at = 0; at < owners.size(); ++at) {
    if (std::isnan(fractions[at])) continue;
    owners[at]->on_surface = crossing[at].at(fractions[at]);
    owners[at]->distance = length(owners[at]->on_surface - owners[at]->on_mesh);
  }
}

// A pattern search for the other sign, within a ball that is a little smaller than the gap.
void DistanceSearch::all_around(std::vector<Gap>& gaps, double enough,
                                const std::function<Point(const Point&)>& lead) const {
  struct Search {
    Gap* gap;
    Vec3 best;
    double lowest, stride;
  };
  std::vector<Search> open;
  for (Gap& gap : gaps)
    if (gap.distance > enough && gap.value != kUnknown)
      open.push_back(lead ? Search{&gap, lead(gap.on_mesh) - gap.on_mesh, 0, scale_ / 4}
                          : Search{&gap, {}, std::abs(gap.value), smaller(gap.distance, scale_)});
  for (int turn = 0; turn < kTurns && !open.empty(); ++turn) {
    const double wide = scale_ * (1 + turn * turn / 16.0);
    std::vector<Point> points;
    for (const Search& search : open)
      for (int trial = 0; trial < kTrials; ++trial) {
        // Half of them follow the values. The others look ever further all round, in case those mislead.
        const Vec3 way = direction(trial, turn), step = trial % 2 ? search.best + search.stride * way : wide * way;
        const double radius = (1 - kPrecision) * smaller(search.gap->distance, reach_);
        points.push_back(box_.clamped(search.gap->on_mesh + smaller(1, radius / length(step)) * step));
      }
    const Buffer<double> values = values_at(points);
    for (std::size_t at = 0; at < open.size(); ++at) {
      auto& [gap, best, lowest, stride] = open[at];
      const double before = gap->distance;
      double highest = 0;
      for (std::size_t trial = at * kTrials; trial < (at + 1) * kTrials; ++trial) {
        if (values[trial] == kUnknown) continue;
        const Vec3 step = points[trial] - gap->on_mesh;
        const bool is_beyond = (values[trial] > 0) != (gap->value > 0);
        if (is_beyond && length(step) < gap->distance)
          gap->distance = length(best = step), gap->on_surface = points[trial], lowest = HUGE_VAL;
        highest = larger(highest, std::abs(values[trial]));
        if (gap->distance == before && std::abs(values[trial]) < lowest) best = step, lowest = std::abs(values[trial]);
      }
      // The steps that are left cannot descend much further than this one spans.
      const bool is_hopeless = lowest > highest - lowest && wide >= before;
      stride *= gap->distance < before ? 1 : is_hopeless ? 0 : kNarrowing;
    }
    open.erase(
        std::remove_if(open.begin(), open.end(),
                       [&](const Search& search) { return search.gap->distance <= enough || search.stride == 0; }),
        open.end());
  }
}

}  // namespace o2m
