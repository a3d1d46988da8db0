// Passes of independent collapses, each over parts of the mesh that are cut anew.
#pragma once

#include "cpu/meshes/decimate/working_mesh.h"

namespace o2m {

// Stops at `faces`, or where no collapse stays within `distance` of the input; either may be zero for none.
// `job.progress` counts the faces that are left. A border may be pinned, so that a neighbouring mesh still fits it.
TriangleMesh decimate(Job& job, const MeshView& input, std::size_t faces, double distance, bool pins_border = false);

// For a mesh that stands for a smooth surface: as few faces as keep its vertices, and the peaks of its `testimony`,
// within `distance`. That is quicker than checking whole faces, and leaves more room than adding the two errors.
TriangleMesh decimate_sampled(Job& job, const MeshView& input, const Testimony& testimony, double distance);

}  // namespace o2m
