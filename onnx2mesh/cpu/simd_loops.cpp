#include "simd.h"

#if defined(__AVX2__)
#include <immintrin.h>
#endif

namespace o2m {
namespace {

#if defined(__AVX512F__)
constexpr int kWidth = 8, kTileNodes = 8;
#elif defined(__AVX2__)
constexpr int kWidth = 4, kTileNodes = 4;
#else
constexpr int kWidth = 2, kTileNodes = 4;
#endif

typedef double Pack __attribute__((vector_size(8 * kWidth)));
typedef long long Mask __attribute__((vector_size(8 * kWidth)));

O2M_INLINE Pack load(const double* from) {
  Pack pack;
  __builtin_memcpy(&pack, from, sizeof pack);
  return pack;
}
O2M_INLINE void store(double* to, Pack pack) { __builtin_memcpy(to, &pack, sizeof pack); }
O2M_INLINE Pack spread(double value) { return value - Pack{}; }
O2M_INLINE Pack absolute(Pack pack) { return Pack(Mask(pack) & 0x7fffffffffffffffLL); }

// Fused explicitly: left to the compiler, one vertex could round differently in two call sites.
O2M_INLINE Pack mul_add(Pack a, Pack b, Pack c) {
#if defined(__AVX512F__)
  return _mm512_fmadd_pd(a, b, c);
#elif defined(__AVX2__)
  return _mm256_fmadd_pd(a, b, c);
#else
  return a * b + c;
#endif
}

// Leaves the reduction of all lanes in every lane.
template <class Vector, class Join>
O2M_INLINE Vector across_lanes(Vector v, Join join) {
#if defined(__AVX512F__)
  v = join(v, __builtin_shufflevector(v, v, 4, 5, 6, 7, 0, 1, 2, 3));
  v = join(v, __builtin_shufflevector(v, v, 2, 3, 0, 1, 6, 7, 4, 5));
  return join(v, __builtin_shufflevector(v, v, 1, 0, 3, 2, 5, 4, 7, 6));
#elif defined(__AVX2__)
  v = join(v, __builtin_shufflevector(v, v, 2, 3, 0, 1));
  return join(v, __builtin_shufflevector(v, v, 1, 0, 3, 2));
#else
  return join(v, __builtin_shufflevector(v, v, 1, 0));
#endif
}

template <class Vector>
O2M_INLINE auto total(Vector v) {
  return across_lanes(v, [](Vector a, Vector b) { return a + b; })[0];
}

// Adds the feeds that reach only `Reached` of a tile's packs; returns the first that reaches more.
template <int Reached, int Packs>
O2M_INLINE const Feed* accumulate(Pack (&sums)[kTileNodes][Packs], const Feed* feed, const Feed* end, int node,
                                  int column) {
  for (; feed != end && (Reached == Packs || feed->length <= column + Reached * kWidth); ++feed) {
    Pack form[Reached];
#pragma GCC unroll 3
    for (int pack = 0; pack < Reached; ++pack) form[pack] = load(feed->form + column + pack * kWidth);
    const double* weights = feed->weights + node;
#pragma GCC unroll 8
    for (int row = 0; row < kTileNodes; ++row) {
      const Pack weight = spread(weights[row]);
#pragma GCC unroll 3
      for (int pack = 0; pack < Reached; ++pack) sums[row][pack] = mul_add(weight, form[pack], sums[row][pack]);
    }
  }
  if constexpr (Reached < Packs) return accumulate<Reached + 1>(sums, feed, end, node, column);
  return feed;
}

template <int Packs>
void combine_tile(const Feed* feed, const Feed* end, int node, int column, int length, double* forms) {
  Pack sums[kTileNodes][Packs];
#pragma GCC unroll 24
  for (int at = 0; at < kTileNodes * Packs; ++at) sums[at / Packs][at % Packs] = Pack{};
  accumulate<1>(sums, feed, end, node, column);
#pragma GCC unroll 24
  for (int at = 0; at < kTileNodes * Packs; ++at)
    store(forms + long(node + at / Packs) * length + column + at % Packs * kWidth, sums[at / Packs][at % Packs]);
}

void combine(const Feed* feeds, int count, int width, int length, double* forms, double* errors, double* slope_errors) {
  const Feed* end = feeds + count;
  for (int node = 0; node < width; node += kTileNodes) {
    for (int lane = node; lane < node + kTileNodes; lane += kWidth) {
      Pack error{}, slope_error{};
      for (const Feed* feed = feeds; feed != end; ++feed) {
        __builtin_prefetch(feed->weights + lane + kLanes, 0, 2);
        const Pack weight = absolute(load(feed->weights + lane));
        error = mul_add(weight, spread(feed->error), error);
        slope_error = mul_add(weight, spread(feed->slope_error), slope_error);
      }
      store(errors + lane, error);
      store(slope_errors + lane, slope_error);
    }
    const Feed* first = feeds;
    for (int column = 0; column < length; column += 3 * kWidth) {
      while (first != end && first->length <= column) ++first;
      const int packs = (length - column) / kWidth;
      const auto tile = packs >= 3 ? combine_tile<3> : packs == 2 ? combine_tile<2> : combine_tile<1>;
      tile(first, end, node, column, length, forms);
    }
  }
}

FormRange range(const double* form, int length, const Symbols& symbols) {
  Pack middle{}, radius{}, steepness{};
  for (int at = 0; at < length; at += kWidth) {
    const Pack value = load(form + at), size = absolute(value);
    middle = mul_add(value, load(symbols.middle + at), middle);
    radius = mul_add(size, load(symbols.radius + at), radius);
    steepness = mul_add(size, load(symbols.steepness + at), steepness);
  }
  return {total(middle), total(radius), total(steepness)};
}

void scale(const double* form, int length, double factor, double* result) {
  for (int at = 0; at < length; at += kWidth) store(result + at, load(form + at) * factor);
}

void cell_planes(const double* central, const double* effects, const Word* flips, int words, const PlaneTable& table) {
  const int stride = table.stride;
  double* rows = table.rows;
  for (int at = 0; at < 4 * stride; at += kWidth) store(rows + at, load(central + at));
  for (int word = 0; word < words; ++word) {
    for (Word bits = flips[word]; bits; bits &= bits - 1) {
      const int unit = 64 * word + __builtin_ctzll(bits);
      const double* effect = effects + long(unit) * stride;
      Pack plane[4];
      for (int row = 0; row < 4; ++row) plane[row] = spread(rows[row * stride + unit]);
      for (int at = unit / kWidth * kWidth; at < stride; at += kWidth) {
        const Pack weight = load(effect + at);
#pragma GCC unroll 4
        for (int row = 0; row < 4; ++row)
          store(rows + row * stride + at, mul_add(weight, plane[row], load(rows + row * stride + at)));
      }
    }
  }
}

void point_values(const double* central, const double* effects, int units, int stride, Vec3 point, double* values,
                  Word* flips) {
  for (int at = 0; at < stride; at += kWidth) {
    const double* column = central + at;
    store(values + at, load(column) * point.x + load(column + stride) * point.y + load(column + 2 * stride) * point.z +
                           load(column + 3 * stride));
  }
  for (int word = 0; word < words_for(units); ++word) flips[word] = 0;
  for (int unit = 0; unit < units; ++unit) {
    if (values[unit] >= 0) continue;
    flip_bit(flips, unit);
    const Pack value = spread(values[unit]);
    for (int at = unit / kWidth * kWidth; at < stride; at += kWidth)
      store(values + at, mul_add(load(effects + long(unit) * stride + at), value, load(values + at)));
  }
}

struct LaneCell {
  const double *x, *y, *z, *offset, *error;
  int count;

  Plane plane(int at) const { return {{x[at], y[at], z[at]}, offset[at], error[at]}; }

  Sweep sweep(const Vertex& vertex, Vec3 direction) const {
    const Pack px = spread(vertex.point.x), py = spread(vertex.point.y), pz = spread(vertex.point.z);
    const Pack dx = spread(direction.x), dy = spread(direction.y), dz = spread(direction.z);
    const Pack radius = spread(vertex.radius);
    // Each lane keeps its most negative rate / value as a fraction, which spares the divisions.
    Pack best_rate{}, best_value = spread(1);
    Mask best = Mask{} - 1, clear_count{}, index{};
    for (int lane = 0; lane < kWidth; ++lane) index[lane] = lane;
    for (int at = 0; at < count; at += kWidth, index += kWidth) {
      const Pack nx = load(x + at), ny = load(y + at), nz = load(z + at);
      const Pack value = mul_add(nx, px, mul_add(ny, py, mul_add(nz, pz, load(offset + at))));
      const Pack margin = mul_add(absolute(nx) + absolute(ny) + absolute(nz), radius, load(error + at));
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
  const LaneCell cell = {rows, rows + stride, rows + 2 * stride, rows + 3 * stride, table.error, stride};
  const auto emit = [corners](int index, int plane, const Vertex& vertex) { corners[index] = {vertex, plane}; };
  return trace_polygon(cell, table.surface, in, out, table.reach, emit);
}

}  // namespace

extern const SimdLoops O2M_SIMD_TABLE;
const SimdLoops O2M_SIMD_TABLE = {combine, range, scale, cell_planes, point_values, trace};

}  // namespace o2m
