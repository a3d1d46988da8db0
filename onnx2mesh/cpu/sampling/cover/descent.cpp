#include "cpu/sampling/cover/descent.h"

namespace o2m {

std::vector<Sample> descend(Job& job, const SampledField& field, const Box& box, std::vector<Sample> leads,
                            double reach, double overshoot) {
  // A distance field takes one step. The others are for a field that is steeper near the part.
  constexpr int kMostSteps = 4;
  std::vector<Sample> found;
  for (int step = 0; step < kMostSteps && !leads.empty(); ++step) {
    const auto difference = [&](const Sample& lead, int axis) {
      return std::copysign(overshoot, box.center()[axis] - lead.point[axis]);
    };
    std::vector<Point> points;
    for (const Sample& lead : leads)
      for (int axis = 0; axis < 3; ++axis) {
        points.emplace_back(lead.point)[axis] += difference(lead, axis);
        points.back() = box.clamped(points.back());
      }
    Buffer<double> values = field.values_at(job, points);
    points.clear();
    for (std::size_t at = 0; at < leads.size(); ++at) {
      const Sample& lead = leads[at];
      const auto slope = [&](int axis) { return (values[3 * at + axis] - lead.value) / difference(lead, axis); };
      const Vec3 gradient = {slope(0), slope(1), slope(2)};
      const double distance = smaller(std::abs(lead.value) / larger(length(gradient), 1e-300) + overshoot, reach);
      points.push_back(box.clamped(lead.point + std::copysign(distance, -lead.value) * unit_or_zero(gradient)));
    }
    values = field.values_at(job, points);
    std::vector<Sample> next;
    for (std::size_t at = 0; at < leads.size(); ++at)
      if ((values[at] > 0) != (leads[at].value > 0))
        found.push_back({points[at], values[at]});
      else if (std::abs(values[at]) < std::abs(leads[at].value))
        next.push_back({points[at], values[at]});
    leads = std::move(next);
  }
  return found;
}

}  // namespace o2m
