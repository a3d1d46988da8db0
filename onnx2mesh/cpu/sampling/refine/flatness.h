// Estimates, from the roots alone, how far the flat pieces of the mesh are from the surface.
//
// A paraboloid is fitted through the roots around a vertex. It gives each piece's sag, and what it leaves over tells
// how rough the surface is there. Only roots count, so every field with this surface is refined alike.
#pragma once

#include "cpu/sampling/refine/samples.h"

namespace o2m {

struct Fit {
  bool has_enough_roots() const { return residual >= 0; }

  Point peak;      // on the paraboloid, over the middle of the piece's deepest chord
  Point summit;    // the same, over the piece's middle
  Vec3 up;         // of unit length
  float sag;       // the height of the peak, up or down
  float lift;      // the mean height
  float residual;  // infinite if the surface turns back on itself; negative if there are too few roots to tell
  float flatness;  // the area of the surface around the vertex as seen from above, over its true area
  float width;     // of the piece
};

// For the latest pieces, which are those of the `crossed` tetrahedra.
Buffer<Fit> fit_pieces(const Samples& samples, const std::vector<Index>& crossed);

}  // namespace o2m
