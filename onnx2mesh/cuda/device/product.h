// One layer's matrix product for a batch of leaves: a thread for each node of each leaf.
//
// A warp reads a row of weights in one transaction and the same inputs in all lanes, so it skips as one an input that
// is zero in its leaf.
#pragma once

#include "cuda/device/workspace.h"

namespace o2m {

template <class Real>
struct alignas(4 * sizeof(Real)) Quad {
  Real values[4];
};

// Thread blocks go leaf by leaf, and then through the layer.
struct ProductThread {
  O2M_METHOD ProductThread(const char* network, int layer_index)
      : layer(at(network, plan_of(network).layers)[layer_index]),
        leaf(blockIdx.x / blocks()),
        row(blockIdx.x % blocks() * kProductThreads + threadIdx.x) {}
  O2M_METHOD int blocks() const { return (layer.width + kProductThreads - 1) / kProductThreads; }

  const DeviceLayer layer;
  const int leaf, row;
};

// Sums `weight_of(input, source)` times each source's row into `result`. Rows are `stride` apart, and hold zeros from
// their lengths to the end of that quad.
template <class Real, class WeightOf>
O2M_INLINE void sum_rows(const int* sources, int inputs, const int* lengths, const Real* rows, int stride, int columns,
                         const WeightOf& weight_of, Real* result) {
  constexpr int kQuads = 4;
  for (int first = 0; first < columns; first += 4 * kQuads) {
    Quad<Real> sums[kQuads] = {};
    for (int input = 0; input < inputs; ++input) {
      const int source = sources[input], left = lengths[source] - first;
      if (left <= 0) continue;
      const Real weight = weight_of(input, source);
      const auto* row = reinterpret_cast<const Quad<Real>*>(rows + Word(source) * stride + first);
      O2M_UNROLL
      for (int quad = 0; quad < kQuads; ++quad) {
        if (4 * quad >= left) continue;
        const Quad<Real> terms = row[quad];
        O2M_UNROLL
        for (int at = 0; at < 4; ++at) sums[quad].values[at] = fma(weight, terms.values[at], sums[quad].values[at]);
      }
    }
    O2M_UNROLL
    for (int quad = 0; quad < kQuads; ++quad)
      if (first + 4 * quad < columns) reinterpret_cast<Quad<Real>*>(result + first)[quad] = sums[quad];
  }
}

}  // namespace o2m
