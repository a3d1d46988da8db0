// Finds where a field changes sign on many segments at once, in few values if it is smooth and by halving if not.
#pragma once

#include <functional>
#include <optional>

#include "cpu/spatial/order.h"

namespace o2m {

// A field that is positive outside the solid. If it `is_shareable`, several threads call it at once.
struct SampledField {
  // In batches that depend on the count alone, since a value may depend on its batch.
  void evaluate(Job& job, const Point* points, std::size_t count, double* values) const;
  std::vector<double> values_at(Job& job, const std::vector<Point>& points) const {
    std::vector<double> values(points.size());
    evaluate(job, points.data(), points.size(), values.data());
    return values;
  }

  std::function<void(const Point* points, std::size_t count, double* values)> call;
  std::size_t batch;
  bool is_shareable;
};

// One end's value is positive and the other's is not.
struct Bracket {
  Point ends[2];
  double values[2];
  double precision;  // along the segment
};

struct Root {
  double fraction;  // of the way from the first end
  double slope;     // of the field along the segment, near the root
  bool is_step;     // no secants agreed, so it was found by halving
};

// The sign is seen to change within the precision of each.
std::vector<Root> find_certain_roots(Job& job, const SampledField& field, const std::vector<Bracket>& brackets);
// In about half the values, since it stops where two secants agree. `trusts_chords` is what earlier calls have shown of
// that on this field; once it is false, the roots are certain ones.
std::vector<Root> find_roots(Job& job, const SampledField& field, const std::vector<Bracket>& brackets,
                             std::optional<bool>& trusts_chords);

}  // namespace o2m
