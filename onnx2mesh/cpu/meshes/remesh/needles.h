// Flips the edges within flat regions that leave needles, as Lawson's method for Delaunay triangulations does.
#pragma once

#include "cpu/spatial/tree.h"

namespace o2m {

// The surface moves by no more than rounding, and every vertex keeps its place and its number.
void flip_needles(Job& job, TriangleMesh& mesh);

}  // namespace o2m
