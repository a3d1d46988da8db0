// What a value says of the distance to the surface, learned from the roots that have been found.
//
// A value clears the least distance at which one as large has been seen from the surface. For a distance field that is
// the value over the steepest slope. But it means the same however the field is scaled, squashed or clamped, and it is
// zero where the field is flat.
#pragma once

#include <cstring>

#include "cpu/sampling/roots/field.h"

namespace o2m {

class Clearance {
 public:
  explicit Clearance(double tolerance) : tolerance_(tolerance) {}

  // Until a root is known, this slope stands for all.
  void assume_slope(double slope);
  // From segments, and where their roots are.
  void learn(Job& job, const Buffer<Segment>& segments, const Buffer<double>& fractions);
  // From values along the normals of some points of the surface, out to `reach`. Edges seldom run that way, or that
  // far.
  void survey(Job& job, const SampledField& field, const Box& box, const std::vector<std::pair<Point, Vec3>>& places,
              double reach);
  bool has_learned() const { return roots_ > 0; }

  // No surface is nearer than this to a point with that value.
  double least_distance(double value) const {
    const Side& side = sides_[value > 0];
    const Index bin = bin_of(value);
    return smaller(side.paces[bin] * std::abs(value), side.knots[bin + 1]);
  }
  // How far the surface is at the usual slope; negative inside.
  double signed_distance(double value) const { return sides_[value > 0].to_usual * least_distance(value); }
  // The usual size of a value on that side, one tolerance from the surface.
  double unit(bool is_outside) const { return sides_[is_outside].unit; }

 private:
  // Eight for each power of two of a float32.
  static constexpr int kShift = 20, kBins = 0x7f000000 >> kShift;

  static Index bin_of(double value) {
    const float size = float(smaller(std::abs(value), 1e38));
    Index bits;
    std::memcpy(&bits, &size, sizeof bits);
    return bits >> kShift;
  }
  static double start_of(Index bin);

  struct Side {
    void update_knots();

    std::vector<float> seen = std::vector<float>(kBins, HUGE_VALF);  // the least distance, as at the start of each bin
    std::vector<float> knots = std::vector<float>(kBins + 1);        // the same, rising and without gaps
    std::vector<double> paces = std::vector<double>(kBins);          // each knot over its value
    double to_usual, unit = 0;
  };

  // A value's bin, and its distance as at the start of that.
  static std::pair<Index, float> record_of(double value, double distance);

  const double tolerance_;
  Side sides_[2];  // inside and outside
  std::size_t roots_ = 0;
};

}  // namespace o2m
