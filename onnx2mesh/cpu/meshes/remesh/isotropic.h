// Well-shaped triangles within a distance of a mesh.
//
// The loop of splits, collapses, flips and moves is that of Botsch and Kobbelt's "A Remeshing Approach to
// Multiresolution Modeling" (2004). As in Hu et al.'s "Error-Bounded and Feature Preserving Surface Remeshing with
// Minimal Angle Improvement" (2017), an edit must keep points of the input within the distance, and the worst angles
// are mended last. Triangles get smaller where that refuses a collapse.
#pragma once

#include "cpu/spatial/tree.h"

namespace o2m {

TriangleMesh remesh(Job& job, const MeshView& input, const Box& box, double longest, double distance);

}  // namespace o2m
