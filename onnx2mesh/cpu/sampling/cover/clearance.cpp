#include "cpu/sampling/cover/clearance.h"

namespace o2m {
namespace {

double quantile(std::vector<double> values, double share) {
  const auto chosen = values.begin() + std::ptrdiff_t(share * double(values.size()));
  std::nth_element(values.begin(), chosen, values.end());
  return *chosen;
}

}  // namespace

double Clearance::start_of(Index bin) {
  const Index bits = bin << kShift;
  float value;
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

std::pair<Index, float> Clearance::record_of(double value, double distance) {
  const Index bin = bin_of(value);
  return {bin, float(distance * start_of(bin) / std::clamp(std::abs(value), 1e-300, 1e38))};
}

// Larger values than were seen clear no more. In a gap, the clearance falls in proportion to the value.
void Clearance::Side::update_knots() {
  Index bin = kBins - 1;
  while (seen[bin] == HUGE_VALF) --bin;
  std::fill(knots.begin() + bin, knots.end(), seen[bin]);
  for (float least = seen[bin]; bin--;)
    knots[bin] = seen[bin] == HUGE_VALF ? knots[bin + 1] * float(start_of(bin) / start_of(bin + 1))
                                        : least = std::min(least, seen[bin]);
  for (bin = 1; bin < kBins; ++bin) paces[bin] = (knots[bin] = std::max(knots[bin], knots[bin - 1])) / start_of(bin);
}

void Clearance::survey(Job& job, const SampledField& field, const Box& box,
                       const std::vector<std::pair<Point, Vec3>>& places, double reach) {
  // Each place halves the distance from another start, so that together they leave no gap.
  std::vector<Point> points;
  std::vector<double> distances;
  for (std::size_t at = 0; at < places.size(); ++at)
    for (int halvings = 0; halvings < 8; ++halvings)
      for (const double way : {-1, 1}) {
        const auto& [point, normal] = places[at];
        points.push_back(
            box.clamped(point + way * reach * std::exp2(-halvings - std::fmod(0.618034 * double(at), 1)) * normal));
        distances.push_back(length(points.back() - point));
      }
  const Buffer<double> values = field.values_at(job, points);
  for (std::size_t at = 0; at < points.size(); ++at) {
    const auto [bin, distance] = record_of(values[at], distances[at]);
    float& seen = sides_[values[at] > 0].seen[bin];
    seen = std::min(seen, distance);
  }
  for (Side& side : sides_) side.update_knots();
}

void Clearance::assume_slope(double slope) {
  for (const bool is_outside : {false, true}) {
    Side& side = sides_[is_outside];
    std::fill(side.knots.begin(), side.knots.end(), 1e30f);
    std::fill(side.paces.begin(), side.paces.end(), slope > 0 ? 1 / slope : 0);
    side.to_usual = is_outside ? 1 : -1, side.unit = slope * tolerance_;
  }
}

void Clearance::learn(Job& job, const Buffer<Segment>& segments, const Buffer<double>& fractions) {
  if (segments.empty()) return;
  // Of the end on one side: its value, and its distance from the root.
  const auto end_of = [&](std::size_t at, bool is_outside) {
    const int end = (segments[at].values[1] > 0) == is_outside;
    return std::pair(segments[at].values[end], segments[at].span() * std::abs(fractions[at] - end));
  };
  roots_ += segments.size();
  for (const bool is_outside : {false, true}) {
    Side& side = sides_[is_outside];
    using Record = std::pair<Index, float>;
    const auto add_record = [&](std::size_t at, std::vector<Record>& found) {
      const auto [value, distance] = end_of(at, is_outside);
      if (const Record record = record_of(value, distance); record.second < side.seen[record.first])
        found.push_back(record);
    };
    for (const auto& [bin, distance] : collect<Record>(job, segments.size(), add_record))
      side.seen[bin] = std::min(side.seen[bin], distance);
    side.update_knots();

    // The last rounds see only the hardest places, which are not typical.
    if (8 * segments.size() < roots_) continue;
    std::vector<std::pair<double, double>> ends;
    std::vector<double> ratios, distances, units;
    for (std::size_t at = 0; at < segments.size(); at += segments.size() / 1024 + 1)
      ends.push_back(end_of(at, is_outside));
    for (const auto& [value, distance] : ends)
      ratios.push_back(distance / larger(least_distance(value), 1e-300)), distances.push_back(distance);
    const double near = larger(quantile(distances, 0.125), tolerance_);
    for (const auto& [value, distance] : ends)
      if (distance <= near) units.push_back(std::abs(value) * tolerance_ / larger(distance, tolerance_));
    // Most segments meet the surface at a slant, and so are longer than the way to it.
    side.to_usual = (is_outside ? 1 : -1) * quantile(ratios, 0.125);
    side.unit = quantile(units, 0.875);
  }
}

}  // namespace o2m
