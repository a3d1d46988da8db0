// Turns the perturbed surface into the true one, and then into one that survives float32.
//
// Guarantee: a manifold mesh stays manifold, its rim stays on the walls, and welding by distance
// never removes a whole component.
#pragma once

#include "cpu/meshes/polygons/assemble.h"

namespace o2m {

// Merges vertices of equal position, which removes the cells of no area, and drops what bounds no
// volume. Vertices must be in the order that `assemble` gives them.
void remove_degeneracies(Job& job, PolygonMesh& mesh, const Box& walls);

// Collapses the edges shorter than `distance`; with `for_float32`, also merges the vertices that
// are equal in float32. Returns how many components were left alone because they would vanish.
int weld(Job& job, PolygonMesh& mesh, const Box& walls, double distance, bool for_float32);

// Gives parts that touch in an edge or a point their own copies of the vertices there. For a mesh whose vertices
// were merged by position, where `suspects` are those that are not manifold.
void separate_touching_parts(Job& job, PolygonMesh& mesh, const std::vector<Index>& suspects);

double largest_coordinate(Job& job, const PolygonMesh& mesh);

}  // namespace o2m
