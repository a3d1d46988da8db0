// Estimates, from the roots in a star alone, how far its flat pieces are from the surface.
//
// A parabolic surface is fitted through the roots. A piece is off by its own sag under that surface, and by a
// multiple of what the fit leaves over, which is large on a crease.
#pragma once

#include "cpu/adaptive/samples.h"

namespace o2m {

// A bit for each tetrahedron whose piece may be further off than `error`.
unsigned bent_tetrahedra(const Samples& samples, const Diamond& diamond, const Star& star, double error);

}  // namespace o2m
