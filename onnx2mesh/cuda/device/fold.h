// Folds the network for each leaf around its guessed cell, a layer at a time. The symbols, the invariants and the
// bounds are those of cpu/exact/network/fold.cpp, less the derivatives', which only the certified search needs.
#pragma once

#include "cuda/device/product.h"

namespace o2m {

// A warp for each leaf.
O2M_KERNEL(start_fold, kWarp) {
  const Workspace work(network, input, workspaces, blockIdx.x);
  LeafState& leaf = work.leaf;
  const int node = lane_index();
  if (leaf.status != kFine || node >= kInputs) return;
  const bool is_axis = node < 3;
  const double shift = is_axis ? work.task.center[node] : 1;
  const double reach = is_axis ? padded(larger(work.task.high[node] - shift, shift - work.task.low[node])) : 0;
  for (int symbol = 0; symbol < kInputs; ++symbol) work.form(node)[symbol] = symbol == 3 ? shift : symbol == node;
  leaf.middles[node] = !is_axis;
  leaf.radii[node] = reach;
  work[work.plan.folded][node] = {0, 0, 0, 0, 1, 0, magnitude(shift) + reach, 0, 0, kInputs, -1};
  work[work.plan.lengths][node] = kInputs;
  if (node) return;
  leaf.units = leaf.frozen = 0;
  leaf.hash = {};
}

// Each node's form, its range over the leaf, and the error that its inputs and the sum add up to at worst.
O2M_KERNEL(fold_layer, kProductThreads) {
  const ProductThread thread(network, layer_index);
  const DeviceLayer& layer = thread.layer;
  const Workspace work(network, input, workspaces, thread.leaf);
  if (thread.row >= layer.width || work.leaf.status != kFine) return;
  const Plan& plan = work.plan;
  const int node = layer.first + thread.row, length = kInputs + work.leaf.units;
  const int *sources = work.sources(layer), *lengths = work[plan.lengths];
  const double* weights = at(network, plan.weights) + layer.weights + thread.row;
  FoldedNode* folded = work[plan.folded];
  double* form = work.form(node);
  sum_rows(
      sources, layer.inputs, lengths, work[plan.forms], plan.form_columns, length,
      [&](int row, int source) { return weights[Word(row) * layer.stride] * folded[source].factor; }, form);

  double error = 0, size = 0, middle = 0, radius = 0;
  int live = 0;
  for (int row = 0; row < layer.inputs; ++row) {
    const FoldedNode& source = folded[sources[row]];
    if (!lengths[sources[row]] && source.symbol < 0) continue;
    const double weight = weights[Word(row) * layer.stride];
    if (source.symbol >= 0) form[source.symbol] = fma(weight, source.gain, form[source.symbol]);
    error = fma(magnitude(weight), source.output_error, error);
    size = fma(magnitude(weight), source.output_size, size);
    ++live;
  }
  for (int symbol = 0; symbol < length; ++symbol) {
    middle = fma(form[symbol], work.leaf.middles[symbol], middle);
    radius = fma(magnitude(form[symbol]), work.leaf.radii[symbol], radius);
  }
  folded[node].middle = middle;
  folded[node].radius = radius;
  folded[node].size = padded(magnitude(form[3]) + 2 * radius);
  folded[node].error = error + sum_roundoff(live) * size;
  folded[node].length = length;
}

// 2-norms over a layer's inputs, for the bound that knows that errors do not all add up.
struct InputNorms {
  double error, size, roundoff;
};

O2M_INLINE InputNorms input_norms(const Workspace& work, const DeviceLayer& layer) {
  const int* sources = work.sources(layer);
  double errors = 0, sizes = 0;
  int live = 0;
  for (int row = lane_index(); row < layer.inputs; row += kWarp) {
    const int source = sources[row], from = work.node(source).layer;
    const double size = work[work.plan.folded][source].output_size;
    live += work[work.plan.lengths][source] || work[work.plan.folded][source].symbol >= 0;
    if (!from) continue;
    sizes += size * size;
    const double error = work[work.plan.layer_errors][from - 1];
    if (!row || work.node(sources[row - 1]).layer != from) errors += error * error;
  }
  const double roundoff = sum_roundoff(warp_sum(live));
  return {sqrt(warp_sum(errors)), roundoff * sqrt(warp_sum(sizes)), roundoff};
}

// The rounding that is new in a node's z.
O2M_INLINE double fresh_error(const Workspace& work, const DeviceLayer& layer, int row, const InputNorms& norms) {
  const int* sources = work.sources(layer);
  const double* weights = at(work.network, work.plan.weights) + layer.weights + row;
  double sizes = 0;
  for (int input = 0; input < layer.inputs && sources[input] < kInputs; ++input)
    sizes += magnitude(weights[input * layer.stride]) * work[work.plan.folded][sources[input]].output_size;
  return norms.roundoff * sizes + work.node(layer.first + row).row_norm * norms.size;
}

// A warp for each leaf: keeps, freezes or multiplies out each unit of the layer.
O2M_KERNEL(classify_layer, kWarp) {
  const Workspace work(network, input, workspaces, blockIdx.x);
  const Plan& plan = work.plan;
  LeafState& leaf = work.leaf;
  if (leaf.status != kFine) return;
  const DeviceLayer layer = work.layer(layer_index);
  const InputNorms norms = layer.gain != 0 ? input_norms(work, layer) : InputNorms{};
  const int lane = lane_index(), end = layer.first + layer.width, length = kInputs + leaf.units;
  int units = leaf.units, frozen = leaf.frozen;
  double error_squares = 0, fresh_squares = 0, largest_factor = 0;
  ZobristHash hash{};
  Status status = kFine;

  for (int word = layer.first / kWarp; word * kWarp < end; ++word) {
    const int node = word * kWarp + lane;
    const bool is_here = node >= layer.first && node < end;
    bool is_on = work[plan.state][word] >> lane & 1, is_open = false;
    double fresh = 0, slack = 0, bend = 0;
    FoldedNode& folded = work[plan.folded][is_here ? node : 0];
    if (is_here) {
      if (layer.gain != 0) {
        fresh = fresh_error(work, layer, node - layer.first, norms);
        folded.error = smaller(folded.error, work.node(node).row_norm * norms.error + fresh);
      }
      folded.error = padded(folded.error);
      slack = folded.radius + folded.error + 2 * sum_roundoff(length) * folded.size;
      // Exactly zero throughout counts as off, and as inside the solid, as the perturbation has it.
      const bool may_change = magnitude(folded.middle) <= slack && slack != 0;
      if (node == plan.node_count - 1 && !may_change && status == kFine) status = kNoSurface;
      if (!(slack < 1e100)) status = kOutOfRange;
      bend = work.node(node).on - work.node(node).off;
      is_open = may_change && bend != 0;
      if (!is_open) is_on = bend != 0 && folded.middle > 0;
      if (is_on) hash = hash ^ unit_key(node);
    }
    const bool is_kept = is_open && work[plan.kept][word] >> lane & 1;
    const unsigned on = __ballot_sync(kAllLanes, is_on), keeping = __ballot_sync(kAllLanes, is_kept),
                   freezing = __ballot_sync(kAllLanes, is_open && !is_kept);
    __syncwarp();
    if (lane == 0) work[plan.state][word] = on;
    if (is_open && !is_kept) work[plan.frozen][frozen + rank_among(freezing)] = node;
    const int unit = units + rank_among(keeping);
    units += __popc(keeping);
    frozen += __popc(freezing);
    if (!is_here) continue;

    const double top = is_kept ? padded(slack + (is_on ? -folded.middle : folded.middle)) : 0;
    if (is_kept) {
      leaf.nodes[unit] = node;
      leaf.middles[kInputs + unit] = leaf.radii[kInputs + unit] = top / 2;
    }
    folded.factor = slack == 0 ? 0 : is_on ? work.node(node).on : work.node(node).off;
    folded.symbol = is_kept ? kInputs + unit : -1;
    folded.gain = bend;
    // `bend` is rounded.
    const double weight = magnitude(folded.factor);
    const double rounded = is_kept ? 4 * kRoundoff * (magnitude(bend) + weight) * (folded.size + folded.error) : 0;
    folded.output_size = weight * folded.size + magnitude(bend) * top;
    folded.output_error = weight * folded.error + rounded;
    work[plan.lengths][node] = weight != 0 ? length : 0;
    error_squares += folded.output_error * folded.output_error;
    fresh_squares += (weight * fresh + rounded) * (weight * fresh + rounded);
    largest_factor = larger(largest_factor, weight);
  }

  double norm = sqrt(warp_sum(error_squares));
  if (layer.gain != 0)
    norm = smaller(norm, warp_largest(largest_factor) * layer.gain * norms.error + sqrt(warp_sum(fresh_squares)));
  hash = warp_xor(hash);
  status = Status(across_warp(int(status), [](int a, int b) { return a > b ? a : b; }));
  __syncwarp();
  if (lane) return;
  work[plan.layer_errors][layer_index] = padded(norm);
  leaf.hash = leaf.hash ^ hash;
  leaf.units = units;
  leaf.frozen = frozen;
  leaf.nodes[units] = plan.node_count - 1;
  leaf.status = status;
}

}  // namespace o2m
