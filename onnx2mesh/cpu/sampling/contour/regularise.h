// Rids the samples of the handles and specks that hang on vertices which all but lie on the surface.
//
// Along a rim there are many such vertices, and their signs make topology that is far smaller than the tolerance. They
// are all taken from their side, and given back one by one unless that closes a loop or makes a speck. This is the
// topology-preserving region growing of Kriegeskorte and Goebel's "An Efficient Algorithm for Topologically Correct
// Segmentation of the Cortical Sheet in Anatomical MR Volumes" (2001).
#pragma once

#include "cpu/sampling/refine/samples.h"

namespace o2m {

// Changes the signs of some vertices, and the pieces around them. A part that is wider than the feature
// size stays. Gives how many changed.
std::size_t regularise(Samples& samples);

}  // namespace o2m
