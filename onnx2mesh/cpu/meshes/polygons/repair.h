// Makes a few faces manifold again after some of their vertices were merged.
#pragma once

#include <functional>

#include "cpu/meshes/polygons/assemble.h"
#include "cpu/spatial/sets.h"

namespace o2m {

using Face = std::vector<Index>;

// Appends the loops, of three corners or more, that a face with repeated vertices falls into.
void append_simple_loops(const Face& face, std::vector<Face>& loops);

// Removes faces that lie back to back: a sheet of no thickness bounds no solid.
void cancel_opposite_faces(std::vector<Face>& faces);

// Gives each fan of faces around a vertex its own copy of it, so that solids which touch in an edge
// or a point are kept apart, and sees to it that every face's fan of triangles is manifold too.
// `faces` must hold all the faces around each vertex for which `is_whole` is true; no other is split.
// Copies are numbered from `points.size()` on; returns the vertex that each one copies.
std::vector<Index> separate_fans(std::vector<Face>& faces, const Buffer<Point>& points,
                                 const std::function<bool(Index)>& is_whole);

bool has_flat_triangle(const Index* first, const Index* last, const Buffer<Point>& points);

}  // namespace o2m
