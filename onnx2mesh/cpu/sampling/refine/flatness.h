// Estimates, from the roots alone, how far the flat pieces of the mesh are from the surface.
//
// A parabolic surface is fitted through the roots around a vertex. A piece is off by its own sag under that surface,
// and by a multiple of what the fit leaves over, which is large on a crease.
#pragma once

#include "cpu/sampling/refine/samples.h"

namespace o2m {

struct Deviation {
  Index piece;
  float distance;  // infinite where the surface turns back on itself
  Bulge bulge{};
};

// Judges the pieces whose tetrahedra have the same newest corner as this one's, as far as the surface links them to it.
// `error` is the distance that would be acceptable. What the fit leaves over counts `caution` times as much as usual.
void judge_sheet(const Samples& samples, Index piece, double error, double caution, std::vector<Deviation>& found);

}  // namespace o2m
