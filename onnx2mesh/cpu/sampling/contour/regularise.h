// Rids the samples of the handles that hang on vertices which all but lie on the surface.
//
// Along a rim there are many such vertices, and their signs make topology that is far smaller than the tolerance. They
// are all taken from their side, and given back one by one unless that closes a loop. This is the
// topology-preserving region growing of Kriegeskorte and Goebel's "An Efficient Algorithm for Topologically Correct
// Segmentation of the Cortical Sheet in Anatomical MR Volumes" (2001).
#pragma once

#include "cpu/sampling/refine/samples.h"

namespace o2m {

// Changes the signs of some vertices, and lists them in `flipped`. If that is not empty, only its surroundings are
// looked at. Gives the tetrahedra whose pieces are then out of date.
std::vector<Index> regularise(Samples& samples, std::vector<Index>& flipped);

}  // namespace o2m
