// Several cells at once, with a lane for each: no step waits for the one before, and hardly any branches.
//
// Planes and vertices are float64, as in `trace_polygon`. Only the test of each vertex against the planes is float32.
// With u = 2^-24, rounding a plane and a vertex v to float32 and evaluating adds at most
// 6u (|normal| |v| + |offset|) <= 6u (2 |normal| |v| + |value|) to the error. The first part is covered by widening
// the vertex's radius by 16u |v|, and the second by `kFloat32Padding`. Lanes that fail are left to float64.
#pragma once

#include "cpu/simd/loops.h"
#include "cpu/simd/packs.h"

namespace o2m {
namespace {

constexpr int kCells = 2 * kWidth;
static_assert(kCells <= CellGroup::kMostCells);

// The planes of half of the cells. A unit that any of them flips adds its term to all, times zero in the others.
void group_planes(const PatchTables& tables, const CellGroup& group, int half) {
  const PatchTables patch = tables;
  const int first = half * kWidth;
  double* const wide = group.wide + first;
  float* const float32 = group.float32 + first;
  double* const terms = group.terms;
  const double** const effects = group.effects;
  const auto put = [&](std::ptrdiff_t plane, int row, Pack value) {
    store(wide + (4 * plane + row) * kCells, value);
    store(float32 + (kPlaneRows * plane + row) * kCells, to_float32(value));
  };

  int flipped = 0, word = -1;
  Mask bits{};
  Word any_bits = 0;
  // Keeps the terms of the flipped units before `end`, and turns their planes around.
  const auto flip_until = [&](int end) {
    for (;; any_bits &= any_bits - 1) {
      while (!any_bits && 64 * (word + 1) < end) {
        ++word;
        unrolled<kWidth>([&](int lane) { any_bits |= bits[lane] = group.flips[first + lane][word]; });
      }
      const std::ptrdiff_t unit = any_bits ? 64 * word + __builtin_ctzll(any_bits) : end;
      if (unit >= end) return;
      const Mask sign = (bits << (63 - (unit & 63))) & (-0x7fffffffffffffffLL - 1);
      unrolled<4>([&](int row) {
        const Mask sum = load<Mask>(wide + (4 * unit + row) * kCells);
        store(terms + (4 * flipped + row) * kWidth, sum & (sign < 0));
        put(unit, row, Pack(sum ^ sign));
      });
      effects[flipped++] = patch.effects + unit * patch.stride;
    }
  };
  for (int layer = 0; layer < patch.layers; ++layer) {
    const auto tile = [&](auto planes, int at) {
      constexpr int kPlanes = decltype(planes)::count;
      Pack sums[4 * kPlanes];
      unrolled<4 * kPlanes>(
          [&](int sum) { sums[sum] = spread(patch.reference[sum % 4 * patch.stride + at + sum / 4]); });
      for (int flip = 0; flip < flipped; ++flip) {
        Pack effect[kPlanes];
        unrolled<kPlanes>([&](int plane) { effect[plane] = spread(effects[flip][at + plane]); });
        unrolled<4>([&](int row) {
          const Pack term = load(terms + (4 * flip + row) * kWidth);
          unrolled<kPlanes>(
              [&](int plane) { sums[4 * plane + row] = mul_add(effect[plane], term, sums[4 * plane + row]); });
        });
      }
      unrolled<4 * kPlanes>([&](int sum) { put(std::ptrdiff_t(at) + sum / 4, sum % 4, sums[sum]); });
    };
    for_each_tile<kRegisters / 5, 1>(patch.layer_starts[layer + 1], tile, patch.layer_starts[layer]);
    flip_until(patch.layer_starts[layer + 1]);
  }
}

O2M_INLINE PlaneOf<Pack> gather_planes(const PatchTables& patch, const double* wide, const int* planes, int half) {
  const int first = half * kWidth;
  const auto row = [&](int at) {
    return from_lanes([&](int lane) { return wide[(4L * planes[first + lane] + at) * kCells + first + lane]; });
  };
  return {{row(0), row(1), row(2)}, row(3), from_lanes([&](int lane) { return patch.error[planes[first + lane]]; })};
}

struct GroupSweep {
  Ints unclear, next;
};

// `ray` holds each cell's vertex, radius and direction. `values` takes each plane's value at the vertex.
O2M_INLINE GroupSweep sweep_group(const PatchTables& patch, const float* float32, const float (&ray)[7][kCells],
                                  float* values) {
  Floats x = load<Floats>(ray[0]), y = load<Floats>(ray[1]), z = load<Floats>(ray[2]), radius = load<Floats>(ray[3]);
  Floats dx = load<Floats>(ray[4]), dy = load<Floats>(ray[5]), dz = load<Floats>(ray[6]);
  const int count = patch.surface + 1 + kWalls;
  const float* errors = patch.float32_error;
  // As unsigned integers, negative floats rise as they fall. The last bits of each ratio make way for its plane.
  typedef unsigned Bits __attribute__((vector_size(sizeof(Ints))));
  const int index_bits = (2 << (31 - __builtin_clz(count))) - 1;
  Ints unclear = Ints{} + count;
  Bits least{}, tag = Bits{} + index_bits;
#pragma GCC unroll 2
  for (int plane = 0; plane < count; ++plane, float32 += kPlaneRows * kCells, tag -= 1) {
    const auto row = [&](int at) { return load<Floats>(float32 + at * kCells); };
    const Floats nx = row(0), ny = row(1), nz = row(2);
    const Floats value = mul_add(nx, x, mul_add(ny, y, mul_add(nz, z, row(3))));
    const Floats margin = mul_add(row(4), radius, spread(errors[plane]));
    const Bits ratio = (Bits(rough_ratio(mul_add(nx, dx, mul_add(ny, dy, nz * dz)), value)) & ~index_bits) | tag;
    store(values + plane * kCells, value);
#if defined(__AVX512F__)
    // GCC would turn the mask into a vector first.
    const __mmask16 is_clear = _mm512_cmp_ps_mask(value, margin, _CMP_GT_OQ);
    unclear = Ints(_mm512_mask_sub_epi32(__m512i(unclear), is_clear, __m512i(unclear), _mm512_set1_epi32(1)));
    least = Bits(_mm512_mask_max_epu32(__m512i(least), is_clear, __m512i(least), __m512i(ratio)));
#else
    const Ints is_clear = value > margin;
    const Bits candidate = ratio & Bits(is_clear);
    unclear += is_clear;
    least = candidate > least ? candidate : least;
#endif
  }
  const Ints has_next = Ints(least) < 0;
  return {unclear & has_next, ~Ints(least) & index_bits & has_next};
}

// `radius` is the largest of each cell's vertices, and no cell has more than `corners`.
O2M_INLINE void raise_extremes(const PatchTables& patch, const CellGroup& group, Ints sizes, int corners,
                               Floats radius) {
  const std::ptrdiff_t corner_stride = std::ptrdiff_t(patch.stride) * kCells;
  for (int first = 0; first < patch.surface; first += 32) {
    Ints bits{};
    unsigned any_bits = 0;
    unrolled<kCells>([&](int cell) { any_bits |= bits[cell] = int(group.flips[cell][first / 64] >> first % 64); });
    bits &= sizes > 0;
    for (; any_bits; any_bits &= any_bits - 1) {
      const std::ptrdiff_t unit = first + __builtin_ctz(any_bits);
      const Ints is_flipped = (bits >> (unit - first) & 1) != 0;
      Floats value{};
      for (int corner = 0; corner < corners; ++corner)
        value = corner < sizes ? greater(load<Floats>(group.values + corner * corner_stride + unit * kCells), value)
                               : value;
      const Floats norm = load<Floats>(group.float32 + (kPlaneRows * unit + 4) * kCells);
      const Floats doubt = norm * radius + patch.float32_error[unit] + 0x1p-21f * value;
      float* extremes = group.extremes + 2 * unit * kCells;
      store(extremes, greater(is_flipped ? value : Floats{}, load<Floats>(extremes)));
      store(extremes + kCells, greater(is_flipped ? doubt : Floats{}, load<Floats>(extremes + kCells)));
    }
  }
}

void trace_group(const PatchTables& tables, CellGroup& group) {
  const PatchTables patch = tables;
  const int halves = group.count > kWidth ? 2 : 1;
  for (int half = 0; half < halves; ++half) group_planes(patch, group, half);
  for (float *rows = group.float32, *end = rows + (patch.surface + 1) * kPlaneRows * kCells; rows != end;
       rows += kPlaneRows * kCells) {
    const auto size = [&](int row) { return absolute(load<Floats>(rows + row * kCells)); };
    store(rows + 4 * kCells, size(0) + size(1) + (size(2) + kSmallestFloat32));
  }

  PlaneOf<Pack> surface[2], behind[2];
  for (int half = 0; half < halves; ++half) {
    const auto row = [&](int at) { return load(group.wide + (4 * patch.surface + at) * kCells + half * kWidth); };
    surface[half] = {{row(0), row(1), row(2)}, row(3), spread(patch.error[patch.surface])};
    behind[half] = gather_planes(patch, group.wide, group.in, half);
  }
  const Ints first_in = load<Ints>(group.in), first_out = load<Ints>(group.planes[0]);
  Ints is_open{}, sizes{};
  unrolled<kCells>([&](int cell) { is_open[cell] = -(cell < group.count); });
  float ray[7][kCells] = {};
  Floats widest{};
  int corner = 0;
  for (; corner < CellGroup::kMostCorners && any_of(is_open); ++corner) {
    for (int half = 0; half < halves; ++half) {
      const int first = half * kWidth;
      const PlaneOf<Pack> ahead = gather_planes(patch, group.wide, group.planes[corner], half);
      const VertexOf<Pack> vertex = meet(behind[half], ahead, surface[half], patch.reach);
      const Vector3<Pack> point = vertex.point, direction = cross(ahead.normal, surface[half].normal);
      const Pack distance = absolute(point.x) + absolute(point.y) + absolute(point.z);
      // A far vertex might overflow float32. An unknown radius becomes infinite there.
      const Pack radius = distance < 4 * patch.reach ? vertex.radius : spread(kUnknownRadius);
      const Pack wider = (radius + 0x1p-20 * distance) * kFloat32Padding + double(kSmallestFloat32);
      const Pack rows[7] = {point.x, point.y, point.z, wider, direction.x, direction.y, direction.z};
      unrolled<7>([&](int row) { store(ray[row] + first, to_float32(rows[row])); });
      unrolled<4>([&](int row) { store(group.vertices[corner][row] + first, row < 3 ? rows[row] : radius); });
      behind[half] = ahead;
    }
    widest = is_open ? greater(load<Floats>(ray[3]), widest) : widest;
    const GroupSweep sweep = sweep_group(patch, group.float32, ray, group.values + corner * patch.stride * kCells);
    is_open &= sweep.unclear == 3;
    const Ints closes = is_open & (load<Ints>(group.planes[corner]) == first_in) & (sweep.next == first_out);
    sizes |= closes & (corner + 1);
    is_open &= ~closes;
    store(group.planes[corner + 1], sweep.next);
  }
  store(group.sizes, sizes);
  raise_extremes(patch, group, sizes, corner, widest);
}

}  // namespace
}  // namespace o2m
