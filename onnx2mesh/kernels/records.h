// What the host and the CUDA kernels exchange, and what the kernels keep between launches.
//
// A leaf is a box that is folded and flooded as one. Its planes are numbered as in a patch on the CPU: the kept
// units in network order, the field, and six walls. Sets of nodes are rows of 32-bit words.
#pragma once

#include "geometry.h"
#include "identity.h"

namespace o2m {

constexpr int kWarp = 32;
constexpr int kProductThreads = 128, kMostFloodThreads = 256, kCheckThreads = 128;
constexpr int kMostPlanes = 160, kMostUnits = kMostPlanes - 1 - kWalls, kPlaneWords = kMostPlanes / kWarp;
constexpr int kMostFlips = 80, kMostSides = 15;  // a cell with more is left to the host
constexpr int kMostSlots = 8192;                 // of the visited set
constexpr int kMostCrossings = 54;               // the edges of a lattice of 3 by 3 by 3 points

// An array at a known place in a buffer.
template <class T>
struct Part {
  long long offset;
};
template <class T>
O2M_INLINE T* at(char* buffer, Part<T> part) {
  return reinterpret_cast<T*>(buffer + part.offset);
}
template <class T>
O2M_INLINE const T* at(const char* buffer, Part<T> part) {
  return reinterpret_cast<const T*>(buffer + part.offset);
}
O2M_INLINE long long aligned(long long bytes) { return (bytes + 31) / 32 * 32; }
// Puts an array at the end of a buffer that so far has `size` bytes.
template <class T>
O2M_INLINE void append(Part<T>& part, long long count, long long& size) {
  part.offset = size;
  size += aligned(count * sizeof(T));
}

O2M_INLINE bool has_bit(const unsigned* bits, int index) { return bits[index >> 5] >> (index & 31) & 1; }
O2M_INLINE int whole_quads(int count) { return (count + 3) / 4 * 4; }

struct DeviceLayer {
  int first, width, inputs, stride;
  long long sources, weights, float32_weights;  // where each starts in its array
  double gain;
};

struct DeviceNode {
  double off, on, row_norm;
  float float32_off, float32_on;
  int layer;  // counted from 1; 0 for the inputs
};

// What one leaf may use.
struct Limits {
  int units, slots, pieces, vertices, unit_values, seeds;
  int lattice_side;  // of the guess
};

struct LeafTask {
  double low[3], high[3], center[3];
  int seeds;
  // In the input.
  Part<ZobristHash> seed_hashes;
  Part<unsigned> seed_states, also_kept;
};

enum Status : int { kFine, kNoSurface, kTooManyUnits, kTooManyPieces, kWrongGuess, kOutOfRange };

// The part of a cell's polygon that is inside a leaf.
struct Piece {
  ZobristHash hash;
  unsigned flips[kPlaneWords];
  int first_vertex;    // of those of its corners that are placed
  unsigned char size;  // 0 if floating point could not decide it
  // The plane of the edge that leaves each corner. Until it is traced, the two planes of one corner.
  unsigned char sides[kMostSides];
};

// Of the four cells at a vertex, only the one in which both units are off places it. At a wall, all do.
O2M_INLINE bool is_placed(int in, int out, int units, bool is_either_on) {
  return in > units || out > units || !is_either_on;
}

// The output starts with its size in bytes, and has one of these for each leaf from `kOutcomes` on.
struct Outcome {
  Status status;
  int units, piece_count, vertex_count;
  int wide_pieces;  // that the float32 filter passed on
  Part<int> nodes;  // of the kept units
  Part<unsigned> state, kept;
  Part<Piece> pieces;
  Part<Vertex> vertices;  // from the leaf's centre
};
constexpr long long kOutcomes = 32;

// Returns the end of the outcome's arrays.
O2M_INLINE long long place_arrays(Outcome& outcome, int words, long long start) {
  append(outcome.nodes, outcome.units, start);
  append(outcome.state, words, start);
  append(outcome.kept, words, start);
  append(outcome.pieces, outcome.piece_count, start);
  append(outcome.vertices, outcome.vertex_count, start);
  return start;
}

// A node in a leaf's fold, with the invariants of cpu/exact/network/fold.cpp. Its output is `factor` times the form of
// its z, plus `gain` times its own symbol if it has one.
struct FoldedNode {
  double middle, radius, size, error;  // of z
  double factor, gain, output_size, output_error;
  double floor;  // of a frozen unit: what its form must exceed at each vertex
  int length;    // of z's form
  int symbol;
};

// A flipped unit's symbol at a vertex, times the scale of its plane.
struct UnitValue {
  int unit;
  float value;
};
struct UnitValueSpan {
  int first, count;
};

struct LeafState {
  Status status;
  int first_column, columns, crossings;  // the guess's points
  unsigned char crossing_ends[kMostCrossings][2];
  int units, frozen, pieces, vertices, wide_pieces;
  ZobristHash hash;                                 // of the reference cell
  double middles[kMostPlanes], radii[kMostPlanes];  // of the symbols
  int nodes[kMostPlanes];                           // of the planes
  double sizes[kMostPlanes], scales[kMostPlanes];
  float largest[kMostPlanes], doubts[kMostPlanes];  // of each unit's values at the vertices
};

// The start of the network's buffer.
struct Plan {
  int layer_count, node_count, words;
  Limits limits;
  int point_columns, form_columns;
  double float32_center[3];
  long long workspace_bytes;

  // In the network's buffer.
  Part<DeviceLayer> layers;
  Part<DeviceNode> nodes;
  Part<int> sources;
  Part<double> weights;
  Part<float> float32_weights;  // in panels, as in `Float32Layer`

  // In each leaf's workspace.
  Part<LeafState> leaf;
  Part<unsigned> state, kept, in_box;
  Part<float> point_z, point_outputs;  // a row of `point_columns` for each node
  Part<int> lengths;                   // of each node's output row; 0 if that is all zero
  Part<FoldedNode> folded;
  Part<double> forms;  // of z: a row of `form_columns` for each node
  Part<double> layer_errors, effects;
  Part<int> frozen, risky;
  Part<Piece> pieces;
  Part<Vertex> vertices;
  Part<UnitValueSpan> spans;
  Part<UnitValue> unit_values;
};
constexpr int kPanel = 16;

// The flood's shared memory is one `PatchMemory`, a `WarpMemory` for each warp, the visited set, and the effects.
struct PatchMemory {
  double reference[kMostPlanes][4], errors[kMostPlanes];
  float float32[5][kMostPlanes], float32_errors[kMostPlanes];  // x, y, z, offset, and the sum of their sizes
  int nodes[kMostPlanes];
  unsigned largest[kMostPlanes], doubts[kMostPlanes];  // the bits of floats, which order as the floats do
  short row_starts[kMostPlanes];                       // where a unit's effect on plane 0 would be
  // How many units act on a plane, and the first plane that it acts on.
  unsigned char earlier[kMostPlanes], later[kMostPlanes];
  unsigned pieces, vertices, unit_values, wide_pieces, is_out_of_range;
};

struct WarpMemory {
  double planes[kMostFlips][4];  // of the flipped units, before they are turned around
  Vertex corners[kMostSides];
  float float32[kWarp][5];
  unsigned flips[kPlaneWords];
  unsigned char units[kMostFlips], sides[kMostSides];
};

O2M_INLINE int most_effects(int units) { return units * (units + 1) / 2; }

struct CheckMemory {
  double coefficients[kMostPlanes][kWarp];  // of some risky units
  Vec3 axes[3];
  double middles[3], radii[3], vertex_radius;
  unsigned risky, is_wrong;
};

}  // namespace o2m
