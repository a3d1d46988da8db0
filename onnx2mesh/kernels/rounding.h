// The model of rounding error that every bound in the kernels rests on.
#pragma once

#include "portable.h"

namespace o2m {

constexpr double kRoundoff = 0x1p-53;
// Covers the rounding of a bound's own computation, for up to 2^22 terms.
constexpr double kPadding = 1 + 0x1p-30;
// A bound that is not exactly zero is at least this, so none is lost to underflow.
constexpr double kSmallestBound = 0x1p-200;

// Error of a sum of products in any order, relative to the sum of their magnitudes.
O2M_INLINE double sum_roundoff(int terms) { return (terms + 6) * kRoundoff; }

O2M_INLINE double padded(double bound) { return bound == 0 ? 0 : bound * kPadding + kSmallestBound; }

// What a plane of this size needs beyond its own error to cover evaluating and intersecting it.
O2M_INLINE double evaluation_error(double size) { return 32 * kRoundoff * size; }

}  // namespace o2m
