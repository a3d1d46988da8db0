// Marching tetrahedra, after Doi and Koide's "An Efficient Method of Triangulating Equi-Valued Surfaces by Using
// Tetrahedral Cells" (1991).
#pragma once

#include "cpu/meshes/decimate/witnesses.h"
#include "cpu/sampling/refine/samples.h"

namespace o2m {

struct SampledMesh {
  TriangleMesh mesh;
  Buffer<Evidence::Face> faces;
  Buffer<Evidence::Witness> peaks;  // points of the surface between the vertices
  std::vector<Point> doubtful;      // those of them that are least sure
};

// The current pieces from this one on, over all the roots.
Buffer<Triangle> triangles_since(const Samples& samples, Index first_piece);

// With `cap`, the solid's faces on the box's walls are included.
SampledMesh contour(Job& job, const Samples& samples, bool cap);

}  // namespace o2m
