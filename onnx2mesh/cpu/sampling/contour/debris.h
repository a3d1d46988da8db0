// What the tetrahedra leave of detail that is too fine for them.
#pragma once

#include "cpu/sampling/contour/contour.h"

namespace o2m {

// Where a mask ends the mesh, whole tetrahedra are missing. Makes that border manifold, and closes its pinholes.
void tidy_border(const Samples& samples, FineMesh& fine);

// Drops the small parts that are far flatter than the tolerance. They have broken off a rim or a thin sheet.
void drop_flakes(const Samples& samples, FineMesh& fine);

}  // namespace o2m
