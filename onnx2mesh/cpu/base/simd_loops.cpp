#include "cpu/base/simd.h"

#if defined(__AVX2__)
#include <immintrin.h>
#endif

namespace o2m {
namespace {

#if defined(__AVX512F__)
constexpr int kWidth = 8, kTileNodes = 8, kPlanePacks = 4;
#elif defined(__AVX2__)
constexpr int kWidth = 4, kTileNodes = 4, kPlanePacks = 2;
#else
constexpr int kWidth = 2, kTileNodes = 4, kPlanePacks = 2;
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

// Tiles walk down the columns of a large matrix, which the processor's own prefetcher does not follow.
O2M_INLINE void fetch_ahead(const double* at) { __builtin_prefetch(at, 0, 2); }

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

void combine(const Feeds& all, int width, int length, double* forms, double* errors, double* slope_errors) {
  const Feed *feeds = all.begin, *end = all.end;
  for (int node = 0; node < width; node += kTileNodes) {
    for (int lane = node; lane < node + kTileNodes; lane += kWidth) {
      Pack error{}, slope_error{};
      for (const Feed* feed = feeds; feed != end; ++feed) {
        fetch_ahead(feed->weights + lane + 2 * kLanes);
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
    for (const SymbolFeed* feed = all.symbols_begin; feed != all.symbols_end; ++feed) {
      double* column = forms + long(node) * length + feed->symbol;
      const double *weights = feed->weights + node, gain = feed->gain;
#pragma GCC unroll 8
      for (int row = 0; row < kTileNodes; ++row) column[row * length] += weights[row] * gain;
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

template <int Count, class Visit>
O2M_INLINE void unrolled(Visit visit) {
#pragma GCC unroll 24
  for (int index = 0; index < Count; ++index) visit(index);
}

// Covers [0, width) with tiles of at most `Most` packs: `tile(packs, at)`, where `packs` is a type.
template <int Count>
struct Packs {
  static constexpr int count = Count;
};
template <int Most, class Tile>
O2M_INLINE void for_each_tile(int width, Tile tile, int at = 0) {
  for (; width - at > (Most - 1) * kWidth; at += Most * kWidth) tile(Packs<Most>{}, at);
  if constexpr (Most > 1) for_each_tile<Most / 2>(width, tile, at);
}

template <int Rows>
void forward(const LayerView& layer, const double* off, const double* on, Term* terms, double* rows, int stride) {
  Term* end = terms;
  for (int input = 0; input < layer.inputs; ++input) {
    const int source = layer.sources[input];
    const double* slopes[2] = {off, on};
    const double slope = slopes[rows[source] > 0][source];
    end->weights = layer.weights + long(input) * layer.stride;
    unrolled<Rows>([&](int row) { end->values[row] = slope * rows[row * stride + source]; });
    end += slope != 0;
  }
  for_each_tile<Rows == 1 ? 8 : kPlanePacks>(layer.width, [&](auto packs, int at) {
    constexpr int kSums = Rows * decltype(packs)::count;
    Pack sums[kSums];
    unrolled<kSums>([&](int sum) { sums[sum] = Pack{}; });
    for (const Term* term = terms; term != end; ++term) {
      unrolled<kSums>([&](int sum) {
        const double* weights = term->weights + at + sum / Rows * kWidth;
        if (Rows > 1 && sum % Rows == 0) fetch_ahead(weights + kPlanePacks * kWidth);
        sums[sum] = mul_add(load(weights), spread(term->values[sum % Rows]), sums[sum]);
      });
    }
    unrolled<kSums>(
        [&](int sum) { store(rows + sum % Rows * stride + layer.first + at + sum / Rows * kWidth, sums[sum]); });
  });
}

// a * b - product, exactly.
O2M_INLINE Pack product_rest(Pack a, Pack b, Pack product) {
#if defined(__AVX2__)
  return mul_add(a, b, -product);
#else
  return Pack{__builtin_fma(a[0], b[0], -product[0]), __builtin_fma(a[1], b[1], -product[1])};
#endif
}

// a + b - sum, exactly.
O2M_INLINE Pack sum_rest(Pack a, Pack b, Pack sum) {
  const Pack part = sum - a;
  return (a - (sum - part)) + (b - part);
}

void sum_precisely(const PreciseTerm* terms, int count, int width, double* rows, int stride) {
  for (int at = 0; at < width; at += kWidth) {
    Pack high[4] = {}, low[4] = {}, error{};
    for (const PreciseTerm* term = terms; term != terms + count; ++term) {
      fetch_ahead(term->weights + at + kLanes);
      const Pack weight = load(term->weights + at);
      error = mul_add(absolute(weight), spread(term->error), error);
      unrolled<4>([&](int row) {
        const Pack value = spread(term->high[row]), product = weight * value, sum = high[row] + product;
        low[row] += mul_add(weight, spread(term->low[row]), product_rest(weight, value, product)) +
                    sum_rest(high[row], product, sum);
        high[row] = sum;
      });
    }
    unrolled<4>([&](int row) {
      const Pack sum = high[row] + low[row];
      store(rows + row * stride + at, sum);
      store(rows + (4 + row) * stride + at, sum_rest(high[row], low[row], sum));
    });
    store(rows + 8 * stride + at, error);
  }
}

void cell_planes(const double* reference, const double* effects, Flip* flips, int count, const PlaneTable& table) {
  const long stride = table.stride;
  double* rows = table.rows;
  Flip *flip = flips, *end = flips + count;
  for_each_tile<kPlanePacks>(stride, [&](auto packs, int at) {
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

void lowest(const Amount* begin, const Amount* end, const double* columns, int stride, double* result) {
  for_each_tile<4>(stride, [&](auto packs, int at) {
    constexpr int kPacks = decltype(packs)::count;
    Pack least[kPacks], sums[kPacks];
    unrolled<kPacks>([&](int pack) { least[pack] = spread(__builtin_huge_val()); });
    for (const Amount* amount = begin; amount != end; ++amount) {
      unrolled<kPacks>([&](int pack) { sums[pack] = Pack{}; });
      for (; amount->symbol >= 0; ++amount) {
        const double* column = columns + long(amount->symbol) * stride + at;
        unrolled<kPacks>(
            [&](int pack) { sums[pack] = mul_add(load(column + pack * kWidth), spread(amount->value), sums[pack]); });
      }
      unrolled<kPacks>([&](int pack) { least[pack] = sums[pack] < least[pack] ? sums[pack] : least[pack]; });
    }
    unrolled<kPacks>([&](int pack) { store(result + at + pack * kWidth, least[pack]); });
  });
}

struct LaneCell {
  const double *x, *y, *z, *offset, *norm, *error;
  int count;
  const KnownEdges& known;

  Plane plane(int at) const { return {{x[at], y[at], z[at]}, offset[at], error[at]}; }

  int known_end(int in, int out) const {
    typedef int Four __attribute__((vector_size(4 * KnownEdges::kMost)));
    Four rows[3];
    __builtin_memcpy(rows, &known, sizeof rows);
    Four ends = rows[2] | ~((rows[0] == in) & (rows[1] == out));
    ends &= __builtin_shufflevector(ends, ends, 2, 3, 0, 1);
    return ends[0] & ends[1];
  }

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

int trace(const PlaneTable& table, int in, int out, const KnownEdges& known, TracedCorner* corners) {
  const double* rows = table.rows;
  const int stride = table.stride;
  const LaneCell cell = {rows,   rows + stride, rows + 2 * stride, rows + 3 * stride, rows + 4 * stride, table.error,
                         stride, known};
  const auto emit = [corners](int index, int plane, const Vertex& vertex) { corners[index] = {vertex, plane}; };
  return trace_polygon(cell, table.surface, in, out, table.reach, emit);
}

}  // namespace

extern const SimdLoops O2M_SIMD_TABLE;
const SimdLoops O2M_SIMD_TABLE = {combine,       range,       scale, forward<1>, forward<4>,
                                  sum_precisely, cell_planes, trace, lowest};

}  // namespace o2m
