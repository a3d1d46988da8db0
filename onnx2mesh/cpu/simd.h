// The hot loops. `simd_loops.cpp` is built once for each instruction set and one build is picked
// at run time. They take plain pointers: a standard container's code, built for AVX-512, could be
// linked into a caller that runs without it.
#pragma once

#include "../kernels/geometry.h"

namespace o2m {

constexpr int kLanes = 8;  // every array here is padded to a multiple of this
O2M_INLINE int round_to_lanes(int count) { return (count + kLanes - 1) / kLanes * kLanes; }

// A node that feeds a layer, as a linear form over the box's symbols.
struct Feed {
  const double* weights;  // on the layer's nodes
  const double* form;
  int length;  // of `form`; it never falls from one feed to the next
  double error, slope_error;
};

// Each symbol lies within `radius` of `middle`, and its derivative within `steepness` of zero.
struct Symbols {
  const double *middle, *radius, *steepness;
};

struct FormRange {
  double middle, radius, steepness;
};

// Planes as rows of `stride` values: x, y, z and offset.
struct PlaneTable {
  double* rows;
  const double* error;
  int stride;
  int surface;
  double reach;
};

struct TracedCorner {
  Vertex vertex;
  int plane;  // of the edge that leaves it
};

struct SimdLoops {
  // forms[node] = sum of weight * form; errors[node] = sum of |weight| * error.
  void (*combine)(const Feed* feeds, int count, int width, int length, double* forms, double* errors,
                  double* slope_errors);
  FormRange (*range)(const double* form, int length, const Symbols& symbols);
  void (*scale)(const double* form, int length, double factor, double* result);
  // The planes of the cell that differs from a patch's central one in `flips`.
  void (*cell_planes)(const double* central, const double* effects, const Word* flips, int words,
                      const PlaneTable& table);
  // The value of every plane at a point, and the flips of the cell that holds it.
  void (*point_values)(const double* central, const double* effects, int units, int stride, Vec3 point, double* values,
                       Word* flips);
  int (*trace)(const PlaneTable& table, int in, int out, TracedCorner* corners);
};

}  // namespace o2m
