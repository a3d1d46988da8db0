// The hot loops. `simd_loops.cpp` is built once for each instruction set and one build is picked
// at run time. They take plain pointers: a standard container's code, built for AVX-512, could be
// linked into a caller that runs without it.
#pragma once

#include "kernels/geometry.h"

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

// The part of a feed that is its own symbol.
struct SymbolFeed {
  const double* weights;
  int symbol;
  double gain;
};

struct Feeds {
  const Feed *begin, *end;
  const SymbolFeed *symbols_begin, *symbols_end;
};

// Each symbol lies within `radius` of `middle`, and its derivative within `steepness` of zero.
struct Symbols {
  const double *middle, *radius, *steepness;
};

struct FormRange {
  double middle, radius, steepness;
};

// A cell's planes as rows of `stride` values: x, y, z, offset, and the 1-norm of the normal.
constexpr int kPlaneRows = 5;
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

// Edges of a cell that its neighbours have verified: each lies on `plane`, between `from` and `to`.
struct KnownEdges {
  static constexpr int kMost = 4;
  int from[kMost], plane[kMost], to[kMost];  // -1 where unused
};

// A unit whose sign differs from the reference cell's, and its plane before that is turned around.
struct Flip {
  int unit;
  double plane[4];
};

struct Amount {
  int symbol;
  double value;
};

struct LayerView {
  const double* weights;
  int stride;
  const int* sources;
  int inputs, first, width;
};

// Scratch: an input that is not zero.
struct Term {
  const double* weights;
  double values[4];
};

// An input whose plane is `high + low`, to within `error`.
struct PreciseTerm {
  const double* weights;
  double high[4], low[4], error;
};
constexpr int kPreciseRows = 9;

struct SimdLoops {
  // forms[node] = sum of weight * form; errors[node] = sum of |weight| * error.
  void (*combine)(const Feeds& feeds, int width, int length, double* forms, double* errors, double* slope_errors);
  FormRange (*range)(const double* form, int length, const Symbols& symbols);
  void (*scale)(const double* form, int length, double factor, double* result);
  // One layer at a point. `rows` holds each node's z and, for planes, its three derivatives.
  using Forward = void (*)(const LayerView& layer, const double* off, const double* on, Term* terms, double* rows,
                           int stride);
  Forward forward_values, forward_planes;
  // One layer in double-double arithmetic. Writes four high rows, four low ones, and the errors.
  void (*sum_precisely)(const PreciseTerm* terms, int count, int width, double* rows, int stride);
  // The reference cell's planes plus, for each flip, its row of `effects` times its own plane.
  void (*cell_planes)(const double* reference, const double* effects, Flip* flips, int count, const PlaneTable& table);
  int (*trace)(const PlaneTable& table, int in, int out, const KnownEdges& known, TracedCorner* corners);
  // For each column, the least of its sums over the lists of amounts; a negative symbol ends a list.
  void (*lowest)(const Amount* begin, const Amount* end, const double* columns, int stride, double* result);
};

}  // namespace o2m
