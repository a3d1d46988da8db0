// One cell of a patch, as `trace_polygon` wants it: a warp holds it, with a lane for each plane.
//
// The planes of its edges, and so its vertices, are float64. `Float32Cell` tests the vertices against the other planes
// in float32. With u = 2^-24, n flips, and T the sum of the sizes of a plane's terms, rounding the terms and the
// vertex, summing and evaluating add at most (n + 6) u T max(1, |vertex|) to the error; the vertex's radius adds T
// times itself.
#pragma once

#include "cuda/device/patch.h"

namespace o2m {

// What the lanes have seen of a sweep. The nearest plane has the most negative rate / value.
template <class Real>
struct Nearest {
  O2M_METHOD void see(int plane, Real at_vertex, Real margin, Real along_edge) {
    if (!(at_vertex > margin)) {
      ++unclear;
    } else if (along_edge * value < rate * at_vertex) {
      rate = along_edge;
      value = at_vertex;
      next = plane;
    }
  }

  O2M_METHOD Sweep of_warp() const {
    const Real ratio = rate / value, least = across_warp(ratio, [](Real a, Real b) { return a < b ? a : b; });
    const unsigned holders = __ballot_sync(kAllLanes, ratio == least && next >= 0);
    return {warp_sum(unclear), holders ? __shfl_sync(kAllLanes, next, __ffs(holders) - 1) : -1};
  }

  Real rate = 0, value = 1;
  int next = -1, unclear = 0;
};

// The error bounds hold only near the leaf.
O2M_INLINE bool is_near_leaf(Vec3 point, double reach) {
  return larger(magnitude(point.x), larger(magnitude(point.y), magnitude(point.z))) <= 1.0625 * reach;
}

struct Float64Cell {
  O2M_METHOD explicit Float64Cell(const SharedPatch& patch_)
      : patch(patch_), own(patch_.warps[warp_index()]), count(patch_.units + 1 + kWalls) {}

  // Takes the cell in `own.flips`. False if it has too many.
  O2M_METHOD bool select() {
    const int lane = lane_index();
    flips = 0;
    for (int word = 0; word < kPlaneWords; ++word) {
      const unsigned bits = own.flips[word];
      const int place = flips + rank_among(bits);
      if (bits >> lane & 1 && place < kMostFlips) own.units[place] = word * kWarp + lane;
      flips += __popc(bits);
    }
    __syncwarp();
    if (flips > kMostFlips) return false;
    // The flips of one layer do not act on each other.
    for (int first = 0, end = 0; first < flips; first = end) {
      while (end < flips && own.units[end] < patch.memory.later[own.units[first]]) ++end;
      for (int flip = first + lane / 4; flip < end; flip += kWarp / 4)
        own.planes[flip][lane % 4] = sum_terms(own.units[flip], lane % 4, 0, 1);
      __syncwarp();
    }
    return true;
  }

  // By the whole warp, which gets the same plane in every lane.
  O2M_METHOD Plane plane(int index) const {
    double sum = sum_terms(index, lane_index() % 4, lane_index() / 4, kWarp / 4);
    for (int step = kWarp / 2; step >= 4; step /= 2) sum += __shfl_xor_sync(kAllLanes, sum, step);
    return plane_from(index, [&](int row) { return __shfl_sync(kAllLanes, sum, row); });
  }

  O2M_METHOD Plane plane_alone(int index) const {
    return plane_from(index, [&](int row) { return sum_terms(index, row, 0, 1); });
  }

  O2M_METHOD Sweep sweep(const Vertex& vertex, Vec3 direction) const {
    if (!is_near_leaf(vertex.point, patch.reach)) return {0, -1};
    Nearest<double> nearest;
    for (int index = lane_index(); index < count; index += kWarp) {
      const Plane tested = plane_alone(index);
      nearest.see(index, value_at(tested, vertex.point), margin_at(tested, vertex), dot(tested.normal, direction));
    }
    return nearest.of_warp();
  }

  const SharedPatch& patch;
  WarpMemory& own;
  const int count;
  int flips = 0;

 private:
  // One row of a plane, from every `step`th of its terms.
  O2M_METHOD double sum_terms(int index, int row, int first, int step) const {
    double sum = first ? 0 : patch.memory.reference[index][row];
    const int earlier = index <= patch.units ? patch.memory.earlier[index] : 0;
    for (int flip = first; flip < flips && own.units[flip] < earlier; flip += step)
      sum = fma(patch.effects[patch.memory.row_starts[own.units[flip]] + index], own.planes[flip][row], sum);
    return sum;
  }

  template <class RowOf>
  O2M_METHOD Plane plane_from(int index, const RowOf& row_of) const {
    const bool is_flipped = has_bit(own.flips, index);
    const auto inward = [&](int row) {
      const double value = row_of(row);
      return is_flipped ? -value : value;
    };
    return {{inward(0), inward(1), inward(2)}, inward(3), patch.memory.errors[index]};
  }
};

struct Float32Cell {
  O2M_METHOD explicit Float32Cell(const Float64Cell& wide_) : wide(wide_), count(wide_.count) {
    const PatchMemory& memory = wide.patch.memory;
    WarpMemory& own = wide.own;
    const int lane = lane_index();
    for_each_plane([&](int index, float (&plane)[5]) {
      O2M_UNROLL
      for (int row = 0; row < 5; ++row) plane[row] = memory.float32[row][index];
    });
    for (int first = 0; first < wide.flips; first += kWarp) {
      const int taken = wide.flips - first < kWarp ? wide.flips - first : kWarp;
      if (lane < taken) {
        float size = 0;
        for (int row = 0; row < 4; ++row) size += fabsf(own.float32[lane][row] = float(own.planes[first + lane][row]));
        own.float32[lane][4] = size;
      }
      __syncwarp();
      for (int flip = 0; flip < taken; ++flip) add_term(own.units[first + flip], own.float32[flip]);
      __syncwarp();
    }
    for_each_plane([&](int index, float (&plane)[5]) {
      O2M_UNROLL
      for (int row = 0; row < 4; ++row) plane[row] = has_bit(own.flips, index) ? -plane[row] : plane[row];
    });
  }

  O2M_METHOD Plane plane(int index) const { return wide.plane(index); }

  O2M_METHOD Sweep sweep(const Vertex& vertex, Vec3 direction) const {
    if (!is_near_leaf(vertex.point, wide.patch.reach)) return {0, -1};
    const float x = float(vertex.point.x), y = float(vertex.point.y), z = float(vertex.point.z);
    const float dx = float(direction.x), dy = float(direction.y), dz = float(direction.z);
    // The factor covers a vertex just outside the leaf, and the rounding of T and of the margin.
    const float doubt = 1.125f * (float(vertex.radius) + (wide.flips + 6) * 0x1p-24f);
    Nearest<float> nearest;
    O2M_UNROLL
    for (int word = 0; word < kPlaneWords; ++word) {
      const int index = word * kWarp + lane_index();
      const float (&row)[5] = planes[word];
      if (index < count)
        nearest.see(index, fma(row[0], x, fma(row[1], y, fma(row[2], z, row[3]))),
                    fma(row[4], doubt, wide.patch.memory.float32_errors[index]),
                    fma(row[0], dx, fma(row[1], dy, row[2] * dz)));
    }
    return nearest.of_warp();
  }

  const Float64Cell& wide;
  const int count;
  float planes[kPlaneWords][5] = {};  // x, y, z, offset and T

 private:
  template <class Visit>
  O2M_METHOD void for_each_plane(const Visit& visit) {
    O2M_UNROLL
    for (int word = 0; word < kPlaneWords; ++word)
      if (word * kWarp + lane_index() < count) visit(word * kWarp + lane_index(), planes[word]);
  }

  O2M_METHOD void add_term(int unit, const float (&term)[5]) {
    const SharedPatch& patch = wide.patch;
    const int later = patch.memory.later[unit], start = patch.memory.row_starts[unit];
    const float x = term[0], y = term[1], z = term[2], offset = term[3], size = term[4];
    for_each_plane([&](int index, float (&plane)[5]) {
      if (index < later || index > patch.units) return;
      const float effect = patch.float32_effects[start + index];
      plane[0] = fma(effect, x, plane[0]);
      plane[1] = fma(effect, y, plane[1]);
      plane[2] = fma(effect, z, plane[2]);
      plane[3] = fma(effect, offset, plane[3]);
      plane[4] = fma(fabsf(effect), size, plane[4]);
    });
  }
};

}  // namespace o2m
