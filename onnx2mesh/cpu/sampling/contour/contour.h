// Marching tetrahedra, after Doi and Koide's "An Efficient Method of Triangulating Equi-Valued Surfaces by Using
// Tetrahedral Cells" (1991).
#pragma once

#include "cpu/meshes/decimate/witnesses.h"
#include "cpu/sampling/refine/samples.h"

namespace o2m {

struct FineMesh {
  TriangleMesh mesh;
  Buffer<Evidence> evidence;  // for each face
};

// With `cap`, the solid's faces on the box's walls are included.
FineMesh contour(const Samples& samples, bool cap);

}  // namespace o2m
