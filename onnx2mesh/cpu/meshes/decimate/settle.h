// Collapses are made on trust and checked in bulk, which costs a fraction of checking each.
#pragma once

#include "cpu/meshes/decimate/working_mesh.h"

namespace o2m {

// Takes back collapses until no changed face crosses another or, with `checks_distance`, strays from the
// reference. That ends, at the latest, with the mesh of the last call. What is left can no longer be taken back.
void settle(Job& job, WorkingMesh& work, bool checks_distance);

// The share of a sample of the changed faces that stray from the reference.
double share_of_strays(const WorkingMesh& work);

}  // namespace o2m
