// Measures a mesh against its field, and draws it to the surface where it is too far off.
#pragma once

#include "cpu/sampling/roots/roots.h"
#include "cpu/spatial/tree.h"

namespace o2m {

struct Repaired {
  TriangleMesh mesh;
  double distance;  // the largest that the last search found, both ways
};

// `known` is a mesh whose vertices lie on the surface. `doubtful` are points near which the mesh is likeliest to be
// off. Unless it `may_edit`, it only measures.
Repaired repair(Job& job, const SampledField& field, const MeshView& mesh, const Box& box, double tolerance,
                const MeshView& known, const std::vector<Point>& doubtful, bool may_edit);

}  // namespace o2m
