// Settles the field's sign at a point of every ball of the feature size.
//
// The points are those of a body-centred cubic lattice, which covers space with the fewest. They are reached through an
// octree: a point is not evaluated if the clearance of a sample above it takes it in.
#pragma once

#include <stdexcept>

#include "cpu/sampling/cover/clearance.h"

namespace o2m {

struct TooManyCubes : std::runtime_error {
  TooManyCubes() : std::runtime_error("the feature size needs too many samples") {}
};

struct CoverLimits {
  double feature_size;
  double evaluations;  // rather than take more, it settles for twice the size, or four times
  double cubes;        // more than this in one level are refused
};

// Hears of the samples, some at a time.
using SampleSink = std::function<void(const Buffer<Point>& points, const Buffer<double>& values)>;

// Gives the feature size that it reached.
double cover(Job& job, const SampledField& field, const Box& box, const Clearance& clearance, const CoverLimits& limits,
             const SampleSink& on_samples);

}  // namespace o2m
