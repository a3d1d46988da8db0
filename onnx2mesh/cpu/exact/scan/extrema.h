// Looks for every component of a surface, without meshing any.
//
// A closed component has a lowest or a highest point of the field inside it. So cubes are halved only where the
// field may turn back, and is near enough to the level for its slope to matter.
#pragma once

#include "cpu/exact/network/evaluate.h"

namespace o2m {

struct Leads {
  Buffer<Point> segments;  // in pairs, from inside to outside
  Buffer<Point> pits;      // where the field turns back just short of the level, nearest first
  std::size_t evaluations = 0;
};

// In the unit cube, down to a grid of 256 steps along each side.
Leads find_leads(Job& job, const BoxedNet& boxed);

}  // namespace o2m
