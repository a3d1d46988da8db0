// Guesses which units the surface crosses in each leaf, as cpu/exact/network/guess.cpp does. It guides; it decides
// nothing.
#pragma once

#include "cuda/device/product.h"

namespace o2m {

O2M_INLINE int lattice_points(const Plan& plan) {
  return plan.limits.lattice_side * plan.limits.lattice_side * plan.limits.lattice_side;
}

O2M_INLINE float root_between(float from, float to) {
  const float fraction = from / (from - to);
  return fraction >= 0 && fraction <= 1 ? fraction : 0.5f;
}

// Lane `input` makes the columns from `first` the next to be evaluated, with `value_of(column)` in the first `count`.
template <class ValueOf>
O2M_INLINE void set_points(const Workspace& work, int input, int first, int count, const ValueOf& value_of) {
  float* row = work.point_row(work.plan.point_outputs, input) + first;
  for (int column = 0; column < whole_quads(count); ++column)
    row[column] = column >= count ? 0 : input < 3 ? value_of(column) : 1;
  work[work.plan.lengths][input] = count;
  if (input) return;
  work.leaf.first_column = first;
  work.leaf.columns = count;
}

// A warp for each leaf.
O2M_KERNEL(place_lattice, kWarp) {
  const Workspace work(network, input, workspaces, blockIdx.x);
  const int axis = lane_index(), side = work.plan.limits.lattice_side;
  if (axis >= kInputs) return;
  set_points(work, axis, 0, lattice_points(work.plan), [&](int point) {
    const int step = (axis == 0 ? point : axis == 1 ? point / side : point / side / side) % side;
    const double low = work.task.low[axis], high = work.task.high[axis];
    return float(low + (high - low) * step / (side - 1) - work.plan.float32_center[axis]);
  });
  if (blockIdx.x == 0 && axis == 0) *reinterpret_cast<Word*>(output) = kOutcomes + aligned(gridDim.x * sizeof(Outcome));
}

O2M_KERNEL(evaluate_layer, kProductThreads) {
  const ProductThread thread(network, layer_index);
  const DeviceLayer& layer = thread.layer;
  if (thread.row >= layer.width) return;
  const Workspace work(network, input, workspaces, thread.leaf);
  const Plan& plan = work.plan;
  const int node = layer.first + thread.row, first = work.leaf.first_column, columns = work.leaf.columns;
  const float* weights = at(network, plan.float32_weights) + layer.float32_weights +
                         Word(thread.row / kPanel * kPanel) * layer.inputs + thread.row % kPanel;
  float *z = work.point_row(plan.point_z, node) + first, *outputs = work.point_row(plan.point_outputs, node) + first;
  sum_rows(
      work.sources(layer), layer.inputs, work[plan.lengths], work[plan.point_outputs] + first, plan.point_columns,
      columns, [&](int row, int) { return weights[row * kPanel]; }, z);
  const float off = work.node(node).float32_off, on = work.node(node).float32_on;
  bool is_live = false;
  for (int column = 0; column < whole_quads(columns); ++column)
    is_live |= (outputs[column] = z[column] * (z[column] > 0 ? on : off)) != 0;
  work[plan.lengths][node] = is_live ? columns : 0;
}

// Probes each crossing of the lattice where the field would be zero if it were linear, and then their mean.
O2M_KERNEL(place_probes, kWarp) {
  const Workspace work(network, input, workspaces, blockIdx.x);
  const Plan& plan = work.plan;
  const int lane = lane_index(), side = plan.limits.lattice_side, points = lattice_points(plan);
  const float* field = work.point_row(plan.point_z, plan.node_count - 1);
  auto& ends = work.leaf.crossing_ends;
  int count = 0;
  for (int along = 1; along < points; along *= side) {
    const bool crosses = lane < points && lane / along % side && (field[lane] > 0) != (field[lane - along] > 0);
    const unsigned votes = __ballot_sync(kAllLanes, crosses);
    if (crosses) {
      ends[count + rank_among(votes)][0] = lane - along;
      ends[count + rank_among(votes)][1] = lane;
    }
    count += __popc(votes);
  }
  __syncwarp();
  if (lane >= kInputs) return;
  const float* lattice = work.point_row(plan.point_outputs, lane);
  float sum = 0;
  set_points(work, lane, whole_quads(points), count + 1, [&](int probe) {
    if (probe == count) return count ? sum / count : (lattice[0] + lattice[points - 1]) / 2;
    const int from = ends[probe][0], to = ends[probe][1];
    const float value = lattice[from] + root_between(field[from], field[to]) * (lattice[to] - lattice[from]);
    sum += value;
    return value;
  });
  if (lane == 0) work.leaf.crossings = count;
}

struct UnitGuess {
  bool is_on, is_near, in_box;
};

O2M_INLINE UnitGuess guess_unit(const Workspace& work, int node) {
  const int points = lattice_points(work.plan), probes = whole_quads(points), crossings = work.leaf.crossings;
  const float* z = work.point_row(work.plan.point_z, node);
  const float* field = work.point_row(work.plan.point_z, work.plan.node_count - 1);
  // A unit is kept if it comes within these shares of its range along the surface, plus its change across it, of zero.
  // The coarse lattice is for large networks, where each kept unit costs a column of the fold.
  const bool is_fine = work.plan.limits.lattice_side > 2;
  const float along = is_fine ? 0.1f : 0.05f, across = is_fine ? 0.1f : 0.03f;
  float low = z[0], high = z[0];
  for (int point = 1; point < points; ++point) low = fminf(low, z[point]), high = fmaxf(high, z[point]);
  const bool in_box = low <= along * (high - low) && high >= -along * (high - low);
  const bool is_on_in_middle = z[probes + crossings] > 0;
  if (!crossings) return {is_on_in_middle, in_box, in_box};

  low = high = z[probes + crossings];
  float step = 0;
  for (int crossing = 0; crossing < crossings; ++crossing) {
    const int probe = probes + crossing, from = work.leaf.crossing_ends[crossing][0],
              to = work.leaf.crossing_ends[crossing][1];
    const int far = (field[probe] > 0) == (field[to] > 0) ? from : to;
    const float value = z[probe] + root_between(field[probe], field[far]) * (z[far] - z[probe]);
    low = fminf(low, value);
    high = fmaxf(high, value);
    step = fmaxf(step, fabsf(z[to] - z[from]));
  }
  const float margin = along * (high - low) + across * step;
  return {is_on_in_middle, low <= margin && high >= -margin, in_box};
}

// A warp for each leaf. The units in which a seed differs from the guessed cell are always kept.
O2M_KERNEL(choose_units, kWarp) {
  const Workspace work(network, input, workspaces, blockIdx.x);
  const Plan& plan = work.plan;
  const int lane = lane_index(), words = plan.words;
  unsigned *state = work[plan.state], *kept = work[plan.kept], *in_box = work[plan.in_box];
  for (int word = 0; word < words; ++word) {
    const int node = word * kWarp + lane;
    const bool is_unit = node < plan.node_count - 1 && work.node(node).off != work.node(node).on;
    const UnitGuess guess = is_unit ? guess_unit(work, node) : UnitGuess{};
    const unsigned on = __ballot_sync(kAllLanes, guess.is_on), near = __ballot_sync(kAllLanes, guess.is_near),
                   inside = __ballot_sync(kAllLanes, guess.in_box);
    if (lane == 0) state[word] = on, kept[word] = near, in_box[word] = inside;
  }
  __syncwarp();

  const unsigned* seeds = at(input, work.task.seed_states);
  int missed = 0, count = 0;
  for (int word = lane; word < words; word += kWarp) {
    unsigned needed = 0;
    for (int seed = 0; seed < work.task.seeds; ++seed) needed |= state[word] ^ seeds[Word(seed) * words + word];
    missed += __popc(needed & ~kept[word]);
    kept[word] |= needed | at(input, work.task.also_kept)[word];
  }
  // Then there is a part of the surface that the lattice did not show.
  const bool is_unsure = warp_sum(missed) > 2;
  for (int word = lane; word < words; word += kWarp) count += __popc(kept[word] |= is_unsure ? in_box[word] : 0);
  count = warp_sum(count);
  if (lane) return;
  work.leaf.units = count;
  work.leaf.status = count > plan.limits.units ? kTooManyUnits : kFine;
}

}  // namespace o2m
