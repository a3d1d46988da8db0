// Marching tetrahedra over a refinement.
#pragma once

#include "cpu/adaptive/refiner.h"
#include "cpu/spatial/tree.h"

namespace o2m {

// With `cap`, the solid's faces on the box's walls are included.
TriangleMesh contour(Job& job, const Refiner& refiner, bool cap);

}  // namespace o2m
