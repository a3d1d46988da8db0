// The hot loops. `loops.cpp` is built once for each instruction set and one build is picked
// at run time. They take plain pointers: a standard container's code, built for AVX-512, could be
// linked into a caller that runs without it.
#pragma once

#include <cstddef>

#include "kernels/geometry.h"
#include "kernels/identity.h"

namespace o2m {

constexpr int kLanes = 8;  // every array here is padded to a multiple of this
O2M_INLINE int round_to_lanes(int count) { return (count + kLanes - 1) / kLanes * kLanes; }
constexpr int kFloat32Lanes = 16;  // the same for float32
O2M_INLINE int round_to_float32_lanes(int count) { return (count + kFloat32Lanes - 1) / kFloat32Lanes * kFloat32Lanes; }

// A layer with more nodes than this strains the caches.
constexpr int kWideLayer = 100;
// A layer is computed for this many symbols, or points, at a time.
constexpr int kTile = 6;
O2M_INLINE int whole_tiles(int count) { return (count + kTile - 1) / kTile * kTile; }

// Within a tile of symbols, forms lie in blocks of `kLanes` nodes, with a row for each symbol.
O2M_INLINE int place_of_form(int node) { return node / kLanes * kLanes * kTile + node % kLanes; }

// A node that feeds a layer, as a linear form over the box's symbols.
struct Feed {
  const double* weights;  // on the layer's nodes, from `Feeds::first_weight` on
  const float* float32;   // the same values in the first panel of a `Float32Layer`, or null
  int form;               // where it starts in each tile
  int length;             // of the form; it never falls from one feed to the next
  double error, slope_error;
};

// The part of a feed that is its own symbol.
struct SymbolFeed {
  int feed, symbol;
  double gain;
};

struct Feeds {
  const Feed *begin, *end;
  const SymbolFeed *symbols_begin, *symbols_end;
  const double* forms;
  std::ptrdiff_t tile_stride, panel_stride, first_weight;
  double* packed;  // scratch: `kPackedColumns` for each feed
};
constexpr int kPackedColumns = 32;

// Each symbol lies within `radius` of `middle`, and its derivative within `steepness` of zero.
struct Symbols {
  int count;
  const double *middle, *radius, *steepness;
};

// A layer's forms, as a row for each symbol, in whole tiles. The other arrays have a value for each node.
struct LayerForms {
  int width;
  std::ptrdiff_t stride;
  double *rows, *error, *slope_error, *middle, *radius, *steepness;
};

// What else decides the signs of a layer's nodes. The arrays start at its first node, and are not padded.
struct LayerFacts {
  const double *off, *on, *error, *slope_error;
  double roundoff;  // of a form's range
  bool is_tight;
  int first;
  const Word *state = nullptr, *kept = nullptr;  // a guess, over all nodes, or null
  // For the bound that knows that errors do not all add up; it is not used if `row_norm` is null.
  const double* row_norm = nullptr;
  const Feed *inputs_begin = nullptr, *inputs_end = nullptr;  // the feeds that are the point and the constant
  double error_norm = 0, size_norm = 0;                       // 2-norms over the others
};

struct OutputBounds {
  double *size, *steepness, *error, *slope_error;
};

// An output is `factor` times z plus, if the unit is kept, its bend times a symbol that lies in [0, top].
struct LayerSigns {
  static constexpr long long kMayChange = 1, kKept = 2, kFrozen = 4, kOn = 8, kLive = 16;

  long long* kinds;
  double *size, *share, *top, *steepest, *factor;
  OutputBounds outputs;
};

struct LayerTotals {
  double error_squares, fresh_squares, largest_factor;  // fresh errors are those that arise in this layer
  bool overflows;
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

// What a float32 bound gains to cover its own rounding, and underflow.
constexpr double kFloat32Padding = 1 + 0x1p-16;
constexpr float kSmallestFloat32 = 0x1p-60f;

// The planes of a patch's reference cell, as in `PlaneTable`, and a row of `effects` for each unit.
struct PatchTables {
  const double *reference, *effects, *error;
  const float* float32_error;  // infinite for a plane that might overflow float32
  const int* layer_starts;     // one more than `layers`
  int layers, stride, surface;
  double reach;
};

// Cells that are traced together. Arrays end in the cell; the scratch ones have `SimdLoops::group_size` of them.
struct CellGroup {
  static constexpr int kMostCells = 16, kMostCorners = 12;

  int count;
  const Word* flips[kMostCells];  // past `count`, those of any cell
  int in[kMostCells];
  int planes[kMostCorners + 1][kMostCells];  // of the edge that leaves each corner; the first is given

  int sizes[kMostCells];                         // 0 if undecided
  double vertices[kMostCorners][4][kMostCells];  // x, y, z and radius

  // [unit][2]: a flipped unit's largest value at any vertex so far, and the largest error of one. The caller clears it.
  float* extremes;

  double* wide;    // [plane][4]; the caller fills in the walls
  float* float32;  // [plane][kPlaneRows]; the same
  float* values;   // [corner][stride]: each plane at that vertex
  double* terms;   // [plane][4]
  const double** effects;
};

// A folded network in float32, scaled so that its box is within [-1, 1]^3 and the sizes of each z's terms add up to 1
// at most. A unit's output is relu(z) + off * z.
struct ScaledNet {
  const float* weights;  // a row for each node
  std::ptrdiff_t stride;
  const float *off, *error, *slope_error;  // the errors include 4 `roundoff`s of the terms
  const int* layer_starts;                 // one more than `layers`; the last layer is the field
  int layers;
  float roundoff;  // of a sum over all nodes
};

// Parts of that box, tested together. Arrays end in the part.
struct BoxGroup {
  static constexpr int kMost = CellGroup::kMostCells, kScratchRows = 13;

  float center[3][kMost], radius[3][kMost];
  // Two level directions and the upward one, of at most unit length. Zero for those that may not be taken.
  float directions[3][3][kMost];

  int is_dropped[kMost];
  int units[kMost];  // that may change sign

  float* scratch;  // `kScratchRows` * `kMost` for each node
};

// A unit whose sign differs from the reference cell's, and its plane before that is turned around.
struct Flip {
  int unit;
  double plane[4];
};

struct Amount {
  int symbol;
  float value;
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
  double value;
};

// A layer in float32. Its weights are in panels of `kFloat32Lanes` nodes, each with a row for every input.
struct Float32Layer {
  const float* weights;
  const int* sources;
  int inputs, first, width;
  bool is_exact;  // whether the weights on nodes past the inputs are those of the whole network
};

// A row of nodes for each point, in whole tiles.
struct PointRows {
  int count;
  std::ptrdiff_t stride;
  float *z, *outputs;
  int* is_live;  // for each node, whether its output is nonzero at any of the points
  struct Input {
    const float* weights;
    std::ptrdiff_t node;
  }* inputs;  // scratch
};

// An input whose plane is `high + low`, to within `error`. `size` bounds its offset, and `reach` times its slopes.
struct PreciseTerm {
  const double* weights;
  const float* float32;  // as in a `Feed`; those that have it come last
  double high[4], low[4], error, size;
};
constexpr int kPreciseRows = 9;

// A tape keeps each value of a model as a row, with a column for each of this many points.
constexpr int kTapePoints = 64;
enum class TapeOperation {
  kProduct,
  kAdd,
  kSubtract,
  kMultiply,
  kDivide,
  kMin,
  kMax,
  kLess,
  kLessOrEqual,
  kWrappingAdd,
  kWrappingMultiply,
  kBitwiseXor,
  kBitwiseAnd,
  kWhere,
  kLookUp,
  kFloor,
  kAbs,
  kSqrt,
  kExp,
  kExpLessOne,
  kSigmoid,
  kSoftplus,
  kSin,
  kCos
};

// Fills `count` rows from `first` on. Each has `inputs` operands: rows, or the complements of places in `constants`.
// In a product all share their operands, and the constants are panels of `kTile` columns of weights, the biases last.
// In a look-up the constants are the table. Integers are kept as floats, and wrap around within [-2^24, 2^24).
struct TapeStep {
  TapeOperation operation;
  int first, count, inputs;
  const int* operands;
  const float* constants;
  int constant_count;
};

// Scratch: where an input of a product starts, in the rows and in a panel.
struct TapeInput {
  int row, weights;
};

struct SimdLoops {
  // A node's form is the sum of weight * form over the feeds, and its error that of |weight| * error.
  void (*combine)(const Feeds& feeds, const Symbols& symbols, const LayerForms& layer);
  // Only the last step of that: the ranges of forms that are there.
  void (*bound_forms)(const Symbols& symbols, const LayerForms& layer);
  // Also completes the errors in `forms`.
  LayerTotals (*classify)(const LayerFacts& facts, const LayerForms& forms, const LayerSigns& signs);
  // Stores forms times their factors where `Feeds::forms` has them: those of the given columns, or else the first ones.
  void (*pass_on)(const LayerForms& layer, const double* factors, const int* columns, int count, int symbols,
                  double* forms, std::ptrdiff_t tile_stride);
  // One layer at a point. `values` holds each node's z.
  void (*forward)(const LayerView& layer, const double* off, const double* on, Term* terms, double* values);
  void (*forward_float32)(const Float32Layer& layer, const float* off, const float* on, const PointRows& points);
  // One layer in double-double arithmetic. Writes four high rows, four low ones, and the errors.
  void (*sum_precisely)(const PreciseTerm* terms, int count, int width, std::ptrdiff_t panel_stride, double reach,
                        double* rows, int stride);
  // For each column, the least of its sums over the lists of amounts; a negative symbol ends a list.
  void (*lowest)(const Amount* begin, const Amount* end, const float* columns, int width, int stride, float* result);
  // The reference cell's planes plus, for each flip, its row of `effects` times its own plane.
  void (*cell_planes)(const double* reference, const double* effects, Flip* flips, int count, const PlaneTable& table);
  int (*trace)(const PlaneTable& table, int in, int out, TracedCorner* corners);
  void (*trace_group)(const PatchTables& patch, CellGroup& group);
  // Drops the parts in which the field keeps its sign, or rises strictly along a direction that does not lead down.
  void (*sift_boxes)(const ScaledNet& net, BoxGroup& group);
  void (*run_tape_step)(const TapeStep& step, float* rows, TapeInput* scratch);
  int group_size;
};

}  // namespace o2m
