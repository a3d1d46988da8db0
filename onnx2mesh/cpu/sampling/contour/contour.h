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

FineMesh contour(const Samples& samples);

}  // namespace o2m
