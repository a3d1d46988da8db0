// Follows the field down from samples that are nearer to the level than they should be, to the part that explains them.
#pragma once

#include "cpu/sampling/roots/field.h"

namespace o2m {

struct Sample {
  Point point;
  double value;
};

// Newton's steps, of at most `reach`, and each `overshoot` too long. Gives the points just beyond the surface that they
// come to.
std::vector<Sample> descend(Job& job, const SampledField& field, const Box& box, std::vector<Sample> leads,
                            double reach, double overshoot);

}  // namespace o2m
