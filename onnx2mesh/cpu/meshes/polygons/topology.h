// Triangulates, and checks and measures any triangle mesh without trusting how it was made.
#pragma once

#include "cpu/meshes/polygons/assemble.h"

namespace o2m {

// A fan for each face, which is enough because cells are convex.
Buffer<Triangle> triangulate(Job& job, const PolygonMesh& mesh);

struct Topology {
  std::int64_t components = 0;
  std::int64_t rim_edges = 0;       // with a face on one side only
  std::int64_t hole_edges = 0;      // those of them that are not on a wall
  std::int64_t repeated_edges = 0;  // used twice in one direction, or from a vertex to itself
  std::int64_t pinched_vertices = 0;
  std::int64_t unused_vertices = 0;
  double area = 0, volume = 0;
  std::vector<Index> tangled;  // the vertices that are pinched, or at a repeated edge
};

Topology topology_of(Job& job, const Point* points, std::size_t vertices, const Triangle* triangles, std::size_t count,
                     const Box& walls);

}  // namespace o2m
