// Asks the field itself whether the surface is where a piece, or its fit, says.
#pragma once

#include "cpu/sampling/refine/samples.h"

namespace o2m {

struct Probe {
  // In tolerances: how near to its place a probe must find the surface. A crease beside it may be as deep again, which
  // the decimator leaves room for.
  static constexpr double kReach = 0.35;

  Index cell;
  Point place;
  Vec3 up;
  double slope;      // of the field, if one value may tell how far the surface is; else zero
  unsigned corners;  // a bit for each root whose mean is the place; none if the fit has given it
  double miss = 0;   // in tolerances; infinite if the surface is not within reach
};

// At the middles of a piece and of its long sides.
void add_flat_probes(const Samples& samples, Index cell, std::vector<Probe>& probes);

// Moves each probe's place onto the surface, and sets its miss.
void run_probes(const Samples& samples, std::vector<Probe>& probes);

}  // namespace o2m
