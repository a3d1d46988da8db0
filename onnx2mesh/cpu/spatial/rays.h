// Looks at a mesh along the z axis.
#pragma once

#include "cpu/spatial/tree.h"

namespace o2m {

// The winding number of a closed mesh around each point, from the faces above it.
Buffer<int> winding_numbers(Job& job, const MeshView& mesh, const Point* points, std::size_t count);

struct Pixel {
  int face;          // the highest there, or -1
  float weights[2];  // of its second and third corners
};

// A square picture in rows, for x and y from 0 to `size`.
Buffer<Pixel> rasterize(Job& job, const MeshView& mesh, int size);

}  // namespace o2m
