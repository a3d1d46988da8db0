// The stages that lead from a field to a fine mesh: refine, cover, regularise and contour.
#pragma once

#include "cpu/sampling/contour/contour.h"
#include "cpu/sampling/cover/cover.h"
#include "cpu/sampling/refine/refiner.h"

namespace o2m {

struct SampledMesh {
  FineMesh fine;  // within the tolerance of the surface
  double feature_size;
  Counters counters;
};

SampledMesh sample_surface(Job& job, const SampledField& field, const Box& box, const SamplingPlan& plan);

}  // namespace o2m
