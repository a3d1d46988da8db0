// Checks that each leaf's frozen units kept their signs at its vertices, as cpu/exact/network/frozen_check.cpp does:
// most by one bound over all vertices, and the rest, the risky ones, at each.
#pragma once

#include "cuda/device/patch.h"

namespace o2m {

O2M_INLINE Vec3 normalized(Vec3 a) {
  const double scale = 1 / sqrt(dot(a, a));
  return {a.x * scale, a.y * scale, a.z * scale};
}

// A box around the vertices that is thin along the surface's normal. A warp takes each axis, and the fourth the radii.
O2M_INLINE void bound_vertices(const Workspace& work, CheckMemory& memory) {
  static_assert(kCheckThreads == 4 * kWarp);
  const double* field = work.form(work.plan.node_count - 1);
  const Vec3 gradient = {field[0], field[1], field[2]};
  const Vec3 normal = norm1(gradient) > 1e-100 && norm1(gradient) < 1e100 ? normalized(gradient) : Vec3{1, 0, 0};
  const Vec3 tangent = normalized(cross(normal, magnitude(normal.x) < 0.6 ? Vec3{1, 0, 0} : Vec3{0, 1, 0}));
  const int axis = warp_index();
  const Vec3 direction = axis == 0 ? normal : axis == 1 ? tangent : cross(normal, tangent);
  double low = HUGE_VAL, high = -HUGE_VAL;
  for (int index = lane_index(); index < work.leaf.vertices; index += kWarp) {
    const Vertex& vertex = work[work.plan.vertices][index];
    const double value = axis < 3 ? dot(vertex.point, direction) : vertex.radius;
    low = smaller(low, value);
    high = larger(high, value);
  }
  low = -warp_largest(-low);
  high = warp_largest(high);
  if (lane_index()) return;
  if (axis == 3) {
    memory.vertex_radius = high;
    memory.risky = memory.is_wrong = 0;
  } else {
    memory.axes[axis] = direction;
    memory.middles[axis] = (low + high) / 2;
    memory.radii[axis] = (high - low) / 2;
  }
}

O2M_INLINE void find_risky(const Workspace& work, CheckMemory& memory) {
  const LeafState& leaf = work.leaf;
  const double reach = larger(leaf.radii[0], larger(leaf.radii[1], leaf.radii[2]));
  for (int index = threadIdx.x; index < leaf.frozen; index += blockDim.x) {
    const int node = work[work.plan.frozen][index];
    FoldedNode& folded = work[work.plan.folded][node];
    const double *form = work.form(node), sign = work.inward(node);
    const Vec3 gradient = {sign * form[0], sign * form[1], sign * form[2]};
    double lowest = sign * form[3], doubt = norm1(gradient) * memory.vertex_radius;
    for (int axis = 0; axis < 3; ++axis) {
      const double slope = dot(gradient, memory.axes[axis]);
      lowest += slope * memory.middles[axis] - magnitude(slope) * memory.radii[axis];
    }
    for (int unit = 0; unit < folded.length - kInputs; ++unit) {
      const double coefficient = sign * form[kInputs + unit] / leaf.scales[unit], largest = leaf.largest[unit];
      lowest += smaller(coefficient, 0) * largest;
      doubt += magnitude(coefficient) * (leaf.doubts[unit] + 0x1p-23 * largest);
    }
    folded.floor = padded(2 * doubt + folded.error + 0x1p-40 * (folded.size + norm1(gradient) * reach));
    if (!(lowest > folded.floor)) work[work.plan.risky][atomicAdd(&memory.risky, 1u)] = node;
  }
}

// A lane for each of some risky units, and a warp for each vertex. A unit that fails is marked as kept.
O2M_INLINE void check_risky(const Workspace& work, CheckMemory& memory, int first) {
  const Plan& plan = work.plan;
  const int lane = lane_index(), warps = blockDim.x / kWarp;
  const int node = first + lane < int(memory.risky) ? work[plan.risky][first + lane] : 0;
  const FoldedNode& folded = work[plan.folded][node];
  for (int symbol = warp_index(); node && symbol < folded.length; symbol += warps)
    memory.coefficients[symbol][lane] =
        work.inward(node) * work.form(node)[symbol] / (symbol < kInputs ? 1 : work.leaf.scales[symbol - kInputs]);
  __syncthreads();
  const auto coefficient = [&](int symbol) { return memory.coefficients[symbol][lane]; };
  const int earlier = folded.length - kInputs;
  bool holds = true;
  for (int index = warp_index(); node && index < work.leaf.vertices; index += warps) {
    const UnitValueSpan span = work[plan.spans][index];
    const UnitValue* unit_values = work[plan.unit_values] + span.first;
    double value = dot(work[plan.vertices][index].point, {coefficient(0), coefficient(1), coefficient(2)});
    for (int flip = 0; flip < span.count && unit_values[flip].unit < earlier; ++flip)
      value = fma(coefficient(kInputs + unit_values[flip].unit), double(unit_values[flip].value), value);
    holds &= value + coefficient(3) > folded.floor;
  }
  if (!holds) {
    atomicOr(&work[plan.kept][node / kWarp], 1u << node % kWarp);
    atomicOr(&memory.is_wrong, 1u);
  }
  __syncthreads();
}

// A thread block for each leaf.
O2M_KERNEL(check_frozen, kCheckThreads) {
  extern __shared__ double shared_scratch[];
  CheckMemory& memory = *reinterpret_cast<CheckMemory*>(shared_scratch);
  const Workspace work(network, input, workspaces, blockIdx.x);
  if (work.leaf.status != kFine || !work.leaf.vertices) return;
  bound_vertices(work, memory);
  __syncthreads();
  find_risky(work, memory);
  __syncthreads();
  for (int first = 0; first < int(memory.risky); first += kWarp) check_risky(work, memory, first);
  if (threadIdx.x == 0 && memory.is_wrong) work.leaf.status = kWrongGuess;
}

}  // namespace o2m
