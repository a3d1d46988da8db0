// Computes one cell's planes again from the whole network, in twice the precision, by the arithmetic of Dekker's
// "A Floating-Point Technique for Extending the Available Precision" (1971).
//
// Worst-case error bounds grow with each layer, so in a large network the first filter gives up on
// cells that are not degenerate at all. This settles them at a small part of the exact path's cost.
#pragma once

#include "cpu/exact/network/evaluate.h"
#include "cpu/exact/predicates/polyhedron.h"

namespace o2m {

class DoubleDoublePlanes {
 public:
  explicit DoubleDoublePlanes(const BoxedNet& boxed) : boxed_(boxed) {}

  // Overwrites the cell's planes and returns it with their errors, which hold until the next call.
  CellPlanes recompute(CellPlanes cell);

 private:
  const BoxedNet& boxed_;
  std::vector<PreciseTerm> terms_;
  Buffer<double> rows_;
  std::vector<double> errors_;
};

}  // namespace o2m
