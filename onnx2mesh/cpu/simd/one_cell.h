// One cell in float64, with a lane for each plane.
#pragma once

#include "cpu/simd/loops.h"
#include "cpu/simd/packs.h"

namespace o2m {
namespace {

void cell_planes(const double* reference, const double* effects, Flip* flips, int count, const PlaneTable& table) {
  const std::ptrdiff_t stride = table.stride;
  double* rows = table.rows;
  Flip *flip = flips, *end = flips + count;
  for_each_tile<kRegisters / 8>(stride, [&](auto packs, int at) {
    constexpr int kPacks = decltype(packs)::count;
    Pack sums[4 * kPacks];
    const auto place = [&](int sum) { return sum % 4 * stride + at + sum / 4 * kWidth; };
    unrolled<4 * kPacks>([&](int sum) { sums[sum] = load(reference + place(sum)); });
    for (const Flip* earlier = flips; earlier != flip; ++earlier) {
      const double* effect = effects + earlier->unit * stride + at;
      unrolled<4 * kPacks>([&](int sum) {
        sums[sum] = mul_add(load(effect + sum / 4 * kWidth), spread(earlier->plane[sum % 4]), sums[sum]);
      });
    }
    // A flip inside the tile gets its plane from it, and changes only its own pack and later ones.
    unrolled<kPacks>([&](int pack) {
      for (;; ++flip) {
        unrolled<4>([&](int row) { store(rows + place(4 * pack + row), sums[4 * pack + row]); });
        if (flip == end || flip->unit >= at + (pack + 1) * kWidth) break;
        const double* effect = effects + flip->unit * stride + at;
        unrolled<4>([&](int row) {
          const Pack value = spread(flip->plane[row] = rows[row * stride + flip->unit]);
          unrolled<kPacks>([&](int later) {
            if (later >= pack)
              sums[4 * later + row] = mul_add(load(effect + later * kWidth), value, sums[4 * later + row]);
          });
        });
      }
      store(rows + 4 * stride + at + pack * kWidth,
            absolute(sums[4 * pack]) + absolute(sums[4 * pack + 1]) + absolute(sums[4 * pack + 2]));
    });
  });
}

struct RowCell {
  const double *x, *y, *z, *offset, *norm, *error;
  int count;

  Plane plane(int at) const { return {{x[at], y[at], z[at]}, offset[at], error[at]}; }

  Sweep sweep(const Vertex& vertex, Vec3 direction) const {
    const Pack px = spread(vertex.point.x), py = spread(vertex.point.y), pz = spread(vertex.point.z);
    const Pack dx = spread(direction.x), dy = spread(direction.y), dz = spread(direction.z);
    const Pack radius = spread(vertex.radius);
    // Each lane keeps its most negative rate / value as a fraction, which spares the divisions.
    Pack best_rate{}, best_value = spread(1.0);
    Mask best = Mask{} - 1, clear_count{}, index = lane_numbers();
    for (int at = 0; at < count; at += kWidth, index += kWidth) {
      const Pack nx = load(x + at), ny = load(y + at), nz = load(z + at);
      const Pack value = mul_add(nx, px, mul_add(ny, py, mul_add(nz, pz, load(offset + at))));
      const Pack margin = mul_add(load(norm + at), radius, load(error + at));
      const Pack slope = mul_add(nx, dx, mul_add(ny, dy, nz * dz));
      const Pack rate = value > margin ? slope : Pack{};
      clear_count = value > margin ? clear_count + 1 : clear_count;
      const Pack mine = rate * best_value, theirs = best_rate * absolute(value);
      best_rate = mine < theirs ? rate : best_rate;
      best_value = mine < theirs ? value : best_value;
      best = mine < theirs ? index : best;
    }
    const Pack ratio = best_rate / best_value;
    const Pack least = across_lanes(ratio, [](Pack a, Pack b) { return a < b ? a : b; });
    const Mask next = across_lanes(ratio == least ? best : Mask{} - 1, [](Mask a, Mask b) { return a > b ? a : b; });
    return {count - int(total(clear_count)), int(next[0])};
  }
};

int trace(const PlaneTable& table, int in, int out, TracedCorner* corners) {
  const double* rows = table.rows;
  const int stride = table.stride;
  const RowCell cell = {rows,        rows + stride, rows + 2 * stride, rows + 3 * stride, rows + 4 * stride,
                        table.error, stride};
  const auto emit = [corners](int index, int plane, const Vertex& vertex) { corners[index] = {vertex, plane}; };
  return trace_polygon(cell, table.surface, in, out, table.reach, emit);
}

}  // namespace
}  // namespace o2m
