// Refines a mesh at the places where it is too far from its surface.
#pragma once

#include "cpu/spatial/tree.h"

namespace o2m {

// Moves or adds a vertex for each pair of a point of the mesh and a point of the surface, the first ones first. An edit
// that would make triangles cross is left out.
TriangleMesh pull_to_surface(Job& job, const MeshView& mesh, const Box& box, const Point* on_mesh,
                             const Point* on_surface, std::size_t count, double tolerance);

}  // namespace o2m
