// What every kernel starts from: one leaf's view of the buffers, and sums over a warp.
#pragma once

#include "kernels/records.h"

#define O2M_METHOD __device__ __forceinline__
#define O2M_UNROLL _Pragma("unroll")
// Every kernel takes the same arguments. Most ignore the layer.
#define O2M_KERNEL(hash, threads)                                                                   \
  extern "C" __global__ void __launch_bounds__(threads, 1)                                          \
      hash(const char* network, const char* input, char* workspaces, [[maybe_unused]] char* output, \
           [[maybe_unused]] int layer_index)

namespace o2m {

constexpr unsigned kAllLanes = 0xffffffffu;

O2M_INLINE const Plan& plan_of(const char* network) { return *reinterpret_cast<const Plan*>(network); }

struct Workspace {
  O2M_METHOD Workspace(const char* network_, const char* input_, char* workspaces, int index)
      : plan(plan_of(network_)),
        task(reinterpret_cast<const LeafTask*>(input_)[index]),
        network(network_),
        input(input_),
        own(workspaces + index * plan.workspace_bytes),
        leaf(*at(own, plan.leaf)) {}

  template <class T>
  O2M_METHOD T* operator[](Part<T> part) const {
    return at(own, part);
  }
  O2M_METHOD const DeviceLayer& layer(int index) const { return at(network, plan.layers)[index]; }
  O2M_METHOD const DeviceNode& node(int index) const { return at(network, plan.nodes)[index]; }
  O2M_METHOD const int* sources(const DeviceLayer& layer) const { return at(network, plan.sources) + layer.sources; }
  O2M_METHOD double* form(int node) const { return at(own, plan.forms) + Word(node) * plan.form_columns; }
  O2M_METHOD float* point_row(Part<float> part, int node) const {
    return at(own, part) + Word(node) * plan.point_columns;
  }
  // The sign that makes a node's z positive in the reference cell. The field keeps its own.
  O2M_METHOD double inward(int node) const {
    return node == plan.node_count - 1 || has_bit(at(own, plan.state), node) ? 1 : -1;
  }

  const Plan& plan;
  const LeafTask& task;
  const char *network, *input;
  char* own;
  LeafState& leaf;
};

O2M_INLINE int lane_index() { return threadIdx.x % kWarp; }
O2M_INLINE int warp_index() { return threadIdx.x / kWarp; }
// How many of the lanes before this one voted.
O2M_INLINE int rank_among(unsigned votes) { return __popc(votes & ((1u << lane_index()) - 1)); }

template <class T, class Join>
O2M_INLINE T across_warp(T value, const Join& join) {
  for (int step = kWarp / 2; step; step /= 2) value = join(value, __shfl_xor_sync(kAllLanes, value, step));
  return value;
}
template <class T>
O2M_INLINE T warp_sum(T value) {
  return across_warp(value, [](T a, T b) { return a + b; });
}
O2M_INLINE double warp_largest(double value) {
  return across_warp(value, [](double a, double b) { return larger(a, b); });
}
O2M_INLINE ZobristHash warp_xor(ZobristHash hash) {
  const auto join = [](Word a, Word b) { return a ^ b; };
  return {across_warp(hash.low, join), across_warp(hash.high, join)};
}

}  // namespace o2m
