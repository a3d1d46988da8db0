// Where a mask ends the fine mesh, whole tetrahedra are missing, so its border is ragged.
#pragma once

#include "cpu/sampling/contour/contour.h"

namespace o2m {

// Makes it manifold, and rids it of the crumbs and pinholes that are no wider than `least`.
void tidy_border(Job& job, FineMesh& fine, const Box& box, double least);

}  // namespace o2m
