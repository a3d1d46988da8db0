#include "cpu/exact/network/net.h"

#include <stdexcept>

namespace o2m {
namespace {

void append_node(Net& net, double off, double on, double row_norm) {
  net.origin.push_back(net.nodes());
  net.off.push_back(off);
  net.on.push_back(on);
  net.row_norm.push_back(row_norm);
  net.error.push_back(0);
  net.slope_error.push_back(0);
  net.state.resize(words_for(net.nodes()));
}

}  // namespace

Net empty_net() {
  Net net;
  for (int input = 0; input < kInputs; ++input) append_node(net, 1, 1, 0);
  return net;
}

void append_layer(Net& net, const int* sources, int inputs, const double* weights, const double* off, const double* on,
                  int width, double gain) {
  for (int input = 0; input < inputs; ++input)
    if (sources[input] < (input ? sources[input - 1] + 1 : 0) || sources[input] >= net.nodes())
      throw std::invalid_argument("a layer's sources must be earlier nodes, in ascending order");

  // An odd number of cache lines a row keeps a column out of a single cache set.
  const int stride = (((width + 7) / 8) | 1) * 8;
  const Layer layer = {net.nodes(), width, inputs, net.sources.size(), net.weights.size(), stride, gain};
  net.layers.push_back(layer);
  net.sources.insert(net.sources.end(), sources, sources + inputs);
  net.weights.resize(layer.weights + std::size_t(inputs) * stride + 8, 0.0);
  std::vector<double> squares(width);
  for (int input = 0; input < inputs; ++input) {
    const double* row = weights + std::size_t(input) * width;
    std::copy_n(row, width, net.weights.data() + layer.weights + std::size_t(input) * stride);
    if (sources[input] >= kInputs)
      for (int node = 0; node < width; ++node) squares[node] += row[node] * row[node];
  }
  for (int node = 0; node < width; ++node)
    append_node(net, off[node], on[node], std::sqrt(squares[node]) * kPadding + kSmallestBound);
}

ZobristHash hash_of(const Net& whole, const Word* state) {
  ZobristHash hash{};
  for (int node = kInputs; node < whole.nodes(); ++node)
    if (test_bit(state, node)) hash = hash ^ unit_key(node);
  return hash;
}

}  // namespace o2m
