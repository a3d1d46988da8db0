// A folded leaf in shared memory, laid out as cpu/exact/march/patch.cpp does: a cell's planes are the reference cell's
// plus one term for each flipped unit.
//
// Each plane is scaled by a power of two so that the sizes of its terms add up to less than 1 in every cell, and the
// leaf so that it reaches between 1/2 and 1 from its centre. So float32 cannot overflow, and `kUnderflow` covers what
// it loses at the other end.
#pragma once

#include "cuda/device/workspace.h"

namespace o2m {

constexpr float kUnderflow = 0x1p-100f;

O2M_INLINE float rounded_up(double bound) { return float(bound * (1 + 0x1p-20)) + kUnderflow; }

// The power of two that takes a positive number to between 1/2 and 1.
O2M_INLINE double normalizer(double value) { return ldexp(1.0, -1 - ilogb(value)); }

struct SharedPatch {
  O2M_METHOD SharedPatch(const Workspace& work, char* shared)
      : memory(*reinterpret_cast<PatchMemory*>(shared)),
        warps(reinterpret_cast<WarpMemory*>(&memory + 1)),
        visited(reinterpret_cast<unsigned*>(warps + blockDim.x / kWarp)),
        float32_effects(reinterpret_cast<float*>(visited + work.plan.limits.slots)),
        effects(work[work.plan.effects]),
        units(work.leaf.units),
        reach(larger(work.leaf.radii[0], larger(work.leaf.radii[1], work.leaf.radii[2]))),
        zoom(normalizer(reach)) {
    reach *= zoom;
  }

  // By the whole thread block. False if the planes are too large for float64.
  O2M_METHOD bool fill(const Workspace& work) const {
    order_planes(work);
    bound_planes(work);
    if (memory.is_out_of_range) return false;
    scale_planes(work);
    return true;
  }

  PatchMemory& memory;
  WarpMemory* warps;
  unsigned* visited;
  float* float32_effects;
  double* effects;  // only the few that a cell needs in float64 are read, so they stay in global memory
  int units;
  double reach, zoom;

 private:
  O2M_METHOD void order_planes(const Workspace& work) const {
    for (int slot = threadIdx.x; slot < work.plan.limits.slots; slot += blockDim.x) visited[slot] = 0;
    for (int plane = threadIdx.x; plane <= units; plane += blockDim.x) {
      memory.nodes[plane] = work.leaf.nodes[plane];
      memory.earlier[plane] = work[work.plan.folded][memory.nodes[plane]].length - kInputs;
      memory.largest[plane] = memory.doubts[plane] = 0;
    }
    __syncthreads();
    if (threadIdx.x == 0) {
      memory.pieces = memory.vertices = memory.unit_values = memory.wide_pieces = memory.is_out_of_range = 0;
      for (int plane = 0, later = 0, start = 0; plane <= units; ++plane) {
        while (later <= units && memory.earlier[later] <= plane) ++later;
        memory.later[plane] = later;
        memory.row_starts[plane] = start - later;
        start += units + 1 - later;
      }
    }
    __syncthreads();
  }

  O2M_METHOD void bound_planes(const Workspace& work) const {
    double* sizes = work.leaf.sizes;
    for (int first = 0; first <= units; first = memory.later[first]) {
      for (int plane = first + threadIdx.x; plane < memory.later[first]; plane += blockDim.x) {
        const double* form = work.form(memory.nodes[plane]);
        double size = norm1({form[0], form[1], form[2]}) * (reach / zoom) + magnitude(form[3]);
        double error = work[work.plan.folded][memory.nodes[plane]].error;
        for (int unit = 0; unit < first; ++unit) {
          size = fma(magnitude(form[kInputs + unit]), sizes[unit], size);
          error = fma(magnitude(form[kInputs + unit]), memory.errors[unit], error);
        }
        sizes[plane] = size;
        memory.errors[plane] = padded(error + sum_roundoff(first) * size);
        if (!(size + error < 1e100)) atomicOr(&memory.is_out_of_range, 1u);
        work.leaf.scales[plane] = normalizer(padded(size + memory.errors[plane]));
      }
      __syncthreads();
    }
  }

  O2M_METHOD void scale_planes(const Workspace& work) const {
    for (int index = threadIdx.x; index <= units + kWalls; index += blockDim.x) {
      Plane plane;
      if (const int wall = index - units - 1; wall >= 0) {
        const double position = (wall & 1 ? work.task.high : work.task.low)[wall >> 1] - work.task.center[wall >> 1];
        plane = wall_plane(wall, position * zoom, reach);
      } else {
        const double* form = work.form(memory.nodes[index]);
        const double scale = work.leaf.scales[index], factor = work.inward(memory.nodes[index]) * scale;
        plane = {{form[0] / zoom * factor, form[1] / zoom * factor, form[2] / zoom * factor},
                 form[3] * factor,
                 padded((memory.errors[index] + evaluation_error(work.leaf.sizes[index])) * scale)};
        // A flipped unit's symbol is minus its reference plane.
        for (int unit = 0; unit < memory.earlier[index]; ++unit) {
          const int place = memory.row_starts[unit] + index;
          float32_effects[place] = float(effects[place] = -form[kInputs + unit] / work.leaf.scales[unit] * factor);
        }
      }
      const double rows[4] = {plane.normal.x, plane.normal.y, plane.normal.z, plane.offset};
      O2M_UNROLL
      for (int row = 0; row < 4; ++row) memory.float32[row][index] = float(memory.reference[index][row] = rows[row]);
      memory.float32[4][index] = float(norm1(plane.normal) + magnitude(plane.offset));
      memory.float32_errors[index] = rounded_up(memory.errors[index] = plane.error);
    }
    __syncthreads();
  }
};

}  // namespace o2m
