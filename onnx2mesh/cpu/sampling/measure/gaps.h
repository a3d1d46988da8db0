// Searches for the places where a mesh and its field's surface are furthest apart. It changes nothing.
//
// It samples the vertices, the creases and the faces, measures where the field is furthest from the level, and climbs
// sideways from the worst of those.
#pragma once

#include "cpu/sampling/measure/distances.h"
#include "cpu/spatial/tree.h"

namespace o2m {

// The widest first. A gap's distance is the larger of its two points' distances from the other's surface. Each `seed`
// takes other samples, and the mesh is also measured beside the `suspects`. The `fine` mesh only shows where to look.
std::vector<Gap> widest_gaps(Job& job, const SampledField& field, const MeshView& mesh, const MeshView& fine,
                             const Box& box, double tolerance, const std::vector<Point>& suspects, int seed);

}  // namespace o2m
