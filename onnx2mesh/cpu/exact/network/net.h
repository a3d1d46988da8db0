// The one form of network that the kernel knows.
//
// Node k has z[k] = sum of weight[j][k] * out[j] over earlier nodes j, and
// out[k] = (z[k] > 0 ? on[k] : off[k]) * z[k]. A node whose two slopes differ is a unit. The last
// node is the field, and the solid is where it is at most zero.
#pragma once

#include <vector>

#include "cpu/base/box.h"
#include "cpu/base/parallel.h"
#include "kernels/identity.h"

namespace o2m {

// Nodes that do not depend on each other.
struct Layer {
  int first, width;
  int inputs;           // how many nodes feed it
  std::size_t sources;  // where their ascending indices start in Net::sources
  std::size_t weights;  // where its rows, one an input, start in Net::weights
  int stride;
  double gain;  // at least the spectral norm of its weights on nodes past the inputs; 0 if unknown
};

// A whole network, or one folded to stand for it inside a box.
struct Net {
  int nodes() const { return int(off.size()); }
  int field() const { return nodes() - 1; }
  int units() const { return nodes() - kInputs - 1; }
  // Then each layer reads all earlier nodes, and its weights go on from those of the layer before.
  bool is_folded() const { return row_norm.empty(); }
  bool is_unit(int node) const { return off[node] != on[node]; }
  const double* row(const Layer& layer, int input) const {
    return weights.data() + layer.weights + std::size_t(input) * layer.stride;
  }

  std::vector<Layer> layers;
  std::vector<int> sources;
  Buffer<double> weights;  // readable for eight values past any row
  std::vector<double> off, on;
  std::vector<double> row_norm;  // whole networks only: the 2-norm of a node's weights past the inputs

  std::vector<int> origin;          // each node's index in the whole network
  std::vector<double> error;        // how far z may be from the truth, anywhere in the box
  std::vector<double> slope_error;  // the same for its derivative along any vector in [-1, 1]^3
  std::vector<double> size,
      steepness;   // folded networks only: bounds on the sum of the sizes of z's terms, and of their derivatives
  Point center{};  // where x, y and z are zero
  std::vector<Word> state;  // the whole network's units that are on throughout the box
  ZobristHash hash{};       // of `state`
};

// Builds a whole network. `weights` has a row of `width` values for each of `sources`.
Net empty_net();
void append_layer(Net& net, const int* sources, int inputs, const double* weights, const double* off, const double* on,
                  int width, double gain);

ZobristHash hash_of(const Net& whole, const Word* state);

}  // namespace o2m
