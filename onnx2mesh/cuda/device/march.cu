// The kernels that march a batch of leaves. `marching.py` has their order.
#include "cuda/device/flood.h"
#include "cuda/device/fold.h"
#include "cuda/device/frozen_check.h"
#include "cuda/device/guess.h"

namespace o2m {

template <class T>
O2M_INLINE void copy_words(const T* from, int count, T* to) {
  for (int word = threadIdx.x; word < int(count * sizeof(T) / 4); word += blockDim.x)
    reinterpret_cast<unsigned*>(to)[word] = reinterpret_cast<const unsigned*>(from)[word];
}

// A warp for each leaf: packs what it found, so that the host takes the whole batch in one copy.
O2M_KERNEL(pack_outcome, kWarp) {
  const Workspace work(network, input, workspaces, blockIdx.x);
  const Plan& plan = work.plan;
  const LeafState& leaf = work.leaf;
  Outcome outcome = {};
  outcome.status = leaf.status;
  if (leaf.status == kFine) {
    outcome.units = leaf.units;
    outcome.piece_count = leaf.pieces;
    outcome.vertex_count = leaf.vertices;
    outcome.wide_pieces = leaf.wide_pieces;
  }
  const Word size = place_arrays(outcome, plan.words, 0);
  const Word start = lane_index() ? 0 : atomicAdd(reinterpret_cast<Word*>(output), size);
  place_arrays(outcome, plan.words, __shfl_sync(kAllLanes, start, 0));
  copy_words(leaf.nodes, outcome.units, at(output, outcome.nodes));
  copy_words(work[plan.state], plan.words, at(output, outcome.state));
  copy_words(work[plan.kept], plan.words, at(output, outcome.kept));
  copy_words(work[plan.pieces], outcome.piece_count, at(output, outcome.pieces));
  copy_words(work[plan.vertices], outcome.vertex_count, at(output, outcome.vertices));
  if (lane_index() == 0) at(output, Part<Outcome>{kOutcomes})[blockIdx.x] = outcome;
}

}  // namespace o2m
