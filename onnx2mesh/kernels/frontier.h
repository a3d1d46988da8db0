// The records that the CUDA kernels and their helpers on the host exchange.
// A plane is a unit's node, or the number of nodes plus one of the six walls.
#pragma once

#include "identity.h"

namespace o2m {

struct FrontierCell {
  Name name;
  int in, out;  // a corner to start from
};

// `count` corners from `first`; none if floating point could not decide the cell.
struct FrontierPolygon {
  unsigned first, count;
};

// A polygon's corners are consecutive and counterclockwise.
struct FrontierCorner {
  double point[3];
  int cell;  // in the frontier
  int in, out;
  int on;  // bit 0: `in` is a unit that is on; bit 1: `out` is
};

}  // namespace o2m
