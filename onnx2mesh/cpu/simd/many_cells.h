// Several cells at once, with a lane for each: no step waits for the one before, and hardly any branches.
//
// Planes and vertices are float64, as in `trace_polygon`. Only the test of each vertex against the planes is float32.
// With u = 2^-24, rounding a plane and a vertex v to float32 and evaluating adds at most
// 6u (|normal| |v| + |offset|) <= 6u (2 |normal| |v| + |value|) to the error. The first part is covered by widening
// the vertex's radius by 16u |v|, and the second by `kNarrowPadding`. Lanes that fail are left to float64.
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
  float* const narrow = group.narrow + first;
  double* const terms = group.terms;
  const double** const effects = group.effects;
  int flipped = 0, word = -1;
  Mask bits{};
  Word any_bits = 0;

  const auto finish = [&](int plane, const Pack* sums) __attribute__((always_inline)) {
    if (plane >> 6 != word) {
      word = plane >> 6;
      any_bits = 0;
      unrolled<kWidth>([&](int lane) { any_bits |= bits[lane] = group.flips[first + lane][word]; });
    }
    Mask sign{};
    const auto put = [&] {
      unrolled<4>([&](int row) {
        const Pack inward = Pack(Mask(sums[row]) ^ sign);
        store(wide + (4L * plane + row) * kCells, inward);
        store(narrow + (long(kPlaneRows) * plane + row) * kCells, narrowed(inward));
      });
    };
    if (!(any_bits >> (plane & 63) & 1)) return put();
    sign = (bits << (63 - (plane & 63))) & (-0x7fffffffffffffffLL - 1);
    unrolled<4>([&](int row) { store(terms + (4 * flipped + row) * kWidth, Mask(sums[row]) & (sign < 0)); });
    effects[flipped++] = patch.effects + long(plane) * patch.stride;
    put();
  };
  for (int layer = 0; layer < patch.layers; ++layer) {
    const int earlier = flipped;
    const auto tile = [&](auto planes, int at) {
      constexpr int kPlanes = decltype(planes)::count;
      Pack sums[4 * kPlanes];
      unrolled<4 * kPlanes>(
          [&](int sum) { sums[sum] = spread(patch.reference[sum % 4 * patch.stride + at + sum / 4]); });
      for (int flip = 0; flip < earlier; ++flip) {
        Pack effect[kPlanes];
        unrolled<kPlanes>([&](int plane) { effect[plane] = spread(effects[flip][at + plane]); });
        unrolled<4>([&](int row) {
          const Pack term = load(terms + (4 * flip + row) * kWidth);
          unrolled<kPlanes>(
              [&](int plane) { sums[4 * plane + row] = mul_add(effect[plane], term, sums[4 * plane + row]); });
        });
      }
      unrolled<kPlanes>([&](int plane) { finish(at + plane, sums + 4 * plane); });
    };
    for_each_tile<kRegisters / 5, 1>(patch.layer_starts[layer + 1], tile, patch.layer_starts[layer]);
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
O2M_INLINE GroupSweep sweep_group(const PatchTables& patch, const float* narrow, const float (&ray)[7][kCells],
                                  float* values) {
  Floats x = load<Floats>(ray[0]), y = load<Floats>(ray[1]), z = load<Floats>(ray[2]), radius = load<Floats>(ray[3]);
  Floats dx = load<Floats>(ray[4]), dy = load<Floats>(ray[5]), dz = load<Floats>(ray[6]);
  const int count = patch.surface + 1 + kWalls;
  const float* errors = patch.narrow_error;
  // As unsigned integers, negative floats rise as they fall. The last bits of each ratio make way for its plane.
  typedef unsigned Bits __attribute__((vector_size(sizeof(Ints))));
  const int index_bits = (2 << (31 - __builtin_clz(count))) - 1;
  Ints unclear = Ints{} + count, index{};
  Bits least{};
#pragma GCC unroll 2
  for (int plane = 0; plane < count; ++plane, narrow += kPlaneRows * kCells, index += 1) {
    const auto row = [&](int at) { return load<Floats>(narrow + at * kCells); };
    const Floats nx = row(0), ny = row(1), nz = row(2);
    const Floats value = mul_add(nx, x, mul_add(ny, y, mul_add(nz, z, row(3))));
    const Ints is_clear = value > mul_add(row(4), radius, spread(errors[plane]));
    const Bits ratio =
        Bits(((Ints(mul_add(nx, dx, mul_add(ny, dy, nz * dz)) / value) | index_bits) ^ index) & is_clear);
    store(values + plane * kCells, value);
    unclear += is_clear;
    least = ratio > least ? ratio : least;
  }
  const Ints has_next = Ints(least) < 0;
  return {unclear & has_next, ~Ints(least) & index_bits & has_next};
}

void trace_group(const PatchTables& tables, CellGroup& group) {
  const PatchTables patch = tables;
  const int halves = group.count > kWidth ? 2 : 1;
  for (int half = 0; half < halves; ++half) group_planes(patch, group, half);
  for (float *rows = group.narrow, *end = rows + (patch.surface + 1) * kPlaneRows * kCells; rows != end;
       rows += kPlaneRows * kCells) {
    const auto size = [&](int row) { return absolute(load<Floats>(rows + row * kCells)); };
    store(rows + 4 * kCells, size(0) + size(1) + (size(2) + kSmallestNarrow));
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
  for (int corner = 0; corner < CellGroup::kMostCorners; ++corner) {
    for (int half = 0; half < halves; ++half) {
      const int first = half * kWidth;
      const PlaneOf<Pack> ahead = gather_planes(patch, group.wide, group.planes[corner], half);
      const VertexOf<Pack> vertex = meet(behind[half], ahead, surface[half], patch.reach);
      const Vector3<Pack> point = vertex.point, direction = cross(ahead.normal, surface[half].normal);
      const Pack distance = absolute(point.x) + absolute(point.y) + absolute(point.z);
      // A far vertex might overflow float32. An unknown radius becomes infinite there.
      const Pack radius = distance < 4 * patch.reach ? vertex.radius : spread(kUnknownRadius);
      const Pack wider = (radius + 0x1p-20 * distance) * kNarrowPadding + double(kSmallestNarrow);
      const Pack rows[7] = {point.x, point.y, point.z, wider, direction.x, direction.y, direction.z};
      unrolled<7>([&](int row) { store(ray[row] + first, narrowed(rows[row])); });
      unrolled<4>([&](int row) { store(group.vertices[corner][row] + first, row < 3 ? rows[row] : radius); });
      behind[half] = ahead;
    }
    store(group.narrow_radii[corner], load<Floats>(ray[3]));
    const GroupSweep sweep = sweep_group(patch, group.narrow, ray, group.values + corner * patch.stride * kCells);
    is_open &= sweep.unclear == 3;
    const Ints closes = is_open & (load<Ints>(group.planes[corner]) == first_in) & (sweep.next == first_out);
    sizes |= closes & (corner + 1);
    is_open &= ~closes;
    store(group.planes[corner + 1], sweep.next);
    if (!across_lanes(Mask(is_open), [](Mask a, Mask b) { return a | b; })[0]) break;
  }
  store(group.sizes, sizes);
}

}  // namespace
}  // namespace o2m
