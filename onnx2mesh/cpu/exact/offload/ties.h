// Traces a cell that the device could not decide, from the whole network and with the exact predicate.
#pragma once

#include "cpu/exact/predicates/double_double.h"

namespace o2m {

class TieBreaker {
 public:
  // The edge that leaves a corner.
  struct Side {
    PlaneId plane;
    CellCorner corner;
  };

  explicit TieBreaker(const BoxedNet& boxed);

  // The part of the cell's polygon that is in the box, if any.
  std::vector<Side> trace(const Word* state, const Box& box);

 private:
  const BoxedNet& boxed_;
  DoubleDoublePlanes double_double_;
  Exact exact_;
  Polyhedron scratch_;
  std::vector<PlaneId> ids_;
  std::vector<double> rows_, errors_;
};

}  // namespace o2m
