// One layer of a network: at a point, in twice the precision, or as forms over a box.
#pragma once

#include "cpu/simd/loops.h"
#include "cpu/simd/packs.h"

namespace o2m {
namespace {

// Fetches the next columns of a wide layer's weights in parts, between the products with the present ones. The
// processor's own prefetcher does not follow the rows that are in use, and stalls if it is asked for all at once.
template <class Input, class Fetch>
class Prefetcher {
 public:
  Prefetcher(const Input* begin, const Input* end, int parts, Fetch fetch)
      : next_(begin), end_(end), part_(end == begin ? 0 : int(end - begin) / parts + 1), fetch_(fetch) {}

  void step() {
    for (int count = 0; count < part_ && next_ != end_; ++count) fetch_(*next_++);
  }

 private:
  const Input *next_, *const end_;
  const int part_;
  const Fetch fetch_;
};

O2M_INLINE void prefetch(const void* address) { __builtin_prefetch(address, 0, 2); }
O2M_INLINE std::ptrdiff_t panel_column(unsigned node, std::ptrdiff_t panel_stride) {
  return node / kFloat32Lanes * panel_stride + node % kFloat32Lanes;
}

// Also gathers the columns' weights into `Feeds::packed`.
template <int Packs>
O2M_INLINE void sum_errors(const Feeds& feeds, const LayerForms& layer, int at) {
  Pack errors[Packs] = {}, slope_errors[Packs] = {};
  double* packed = feeds.packed;
  const auto add = [&](const Feed& feed, const auto& load_pack) {
    const Pack error = spread(feed.error), slope_error = spread(feed.slope_error);
    unrolled<Packs>([&](int pack) {
      const Pack weight = load_pack(pack);
      store(packed + pack * kWidth, weight);
      errors[pack] = mul_add(absolute(weight), error, errors[pack]);
      slope_errors[pack] = mul_add(absolute(weight), slope_error, slope_errors[pack]);
    });
    packed += Packs * kWidth;
  };
  const Feed *feed = feeds.begin, *const end = feeds.end;
  for (const std::ptrdiff_t column = feeds.first_weight + at; feed != end && !feed->float32; ++feed)
    add(*feed, [weights = feed->weights + column](int pack) { return load(weights + pack * kWidth); });
  if (feed != end) {
    std::ptrdiff_t columns[Packs];
    unrolled<Packs>([&](int pack) { columns[pack] = panel_column(at + pack * kWidth, feeds.panel_stride); });
    for (; feed != end; ++feed)
      add(*feed, [&, weights = feed->float32](int pack) { return widened(load<HalfFloats>(weights + columns[pack])); });
  }
  unrolled<Packs>([&](int pack) {
    store(layer.error + at + pack * kWidth, errors[pack]);
    store(layer.slope_error + at + pack * kWidth, slope_errors[pack]);
  });
}

template <int Packs>
O2M_INLINE void sum_forms(const Feeds& feeds, const LayerForms& layer, int symbols, int at) {
  constexpr int kColumns = Packs * kWidth;
  const Feed* first = feeds.begin;
  const double* tile = feeds.forms;
  const bool has_more = layer.width > kWideLayer && at + 2 * kColumns <= layer.width;
  Prefetcher ahead(feeds.begin, has_more ? feeds.end : feeds.begin, whole_tiles(symbols) / kTile,
                   [&](const Feed& feed) {
                     for (int node = at + kColumns; node < at + 2 * kColumns; node += kLanes)
                       feed.float32 ? prefetch(feed.float32 + panel_column(node, feeds.panel_stride))
                                    : prefetch(feed.weights + feeds.first_weight + node);
                   });
  for (int symbol = 0; symbol < symbols; symbol += kTile, tile += feeds.tile_stride) {
    while (first != feeds.end && first->length <= symbol) ++first;
    ahead.step();
    Pack sums[kTile * Packs];
    unrolled<kTile * Packs>([&](int sum) { sums[sum] = Pack{}; });
    const double* packed = feeds.packed + (first - feeds.begin) * kColumns;
    for (const Feed* feed = first; feed != feeds.end; ++feed, packed += kColumns) {
      Pack weights[Packs];
      unrolled<Packs>([&](int pack) { weights[pack] = load(packed + pack * kWidth); });
      const double* form = tile + feed->form;
      unrolled<kTile * Packs>(
          [&](int sum) { sums[sum] = mul_add(weights[sum % Packs], spread(form[sum / Packs * kLanes]), sums[sum]); });
    }
    double* rows = layer.rows + symbol * layer.stride + at;
    unrolled<kTile * Packs>(
        [&](int sum) { store(rows + sum / Packs * layer.stride + sum % Packs * kWidth, sums[sum]); });
  }
  for (const SymbolFeed* feed = feeds.symbols_begin; feed != feeds.symbols_end; ++feed) {
    double* row = layer.rows + feed->symbol * layer.stride + at;
    const double* weights = feeds.packed + feed->feed * kColumns;
    const Pack gain = spread(feed->gain);
    unrolled<Packs>([&](int pack) {
      store(row + pack * kWidth, mul_add(load(weights + pack * kWidth), gain, load(row + pack * kWidth)));
    });
  }
}

template <int Packs>
O2M_INLINE void sum_ranges(const Symbols& symbols, const LayerForms& layer, int at) {
  Pack middle[Packs] = {}, radius[Packs] = {}, steepness[Packs] = {};
  const double* row = layer.rows + at;
  for (int symbol = 0; symbol < symbols.count; ++symbol, row += layer.stride)
    unrolled<Packs>([&](int pack) {
      const Pack value = load(row + pack * kWidth), size = absolute(value);
      middle[pack] = mul_add(value, spread(symbols.middle[symbol]), middle[pack]);
      radius[pack] = mul_add(size, spread(symbols.radius[symbol]), radius[pack]);
      steepness[pack] = mul_add(size, spread(symbols.steepness[symbol]), steepness[pack]);
    });
  unrolled<Packs>([&](int pack) {
    store(layer.middle + at + pack * kWidth, middle[pack]);
    store(layer.radius + at + pack * kWidth, radius[pack]);
    store(layer.steepness + at + pack * kWidth, steepness[pack]);
  });
}

void combine(const Feeds& all_feeds, const Symbols& all_symbols, const LayerForms& whole_layer) {
  // Copies, which the stores cannot be taken to change.
  const Feeds feeds = all_feeds;
  const Symbols symbols = all_symbols;
  const LayerForms layer = whole_layer;
  for_each_tile<kRegisters / 8>(layer.width, [&](auto packs, int at) {
    constexpr int kPacks = decltype(packs)::count;
    sum_errors<kPacks>(feeds, layer, at);
    sum_forms<kPacks>(feeds, layer, symbols.count, at);
    sum_ranges<kPacks>(symbols, layer, at);
  });
}

void bound_forms(const Symbols& all_symbols, const LayerForms& whole_layer) {
  const Symbols symbols = all_symbols;
  const LayerForms layer = whole_layer;
  for_each_tile<kRegisters / 8>(layer.width,
                                [&](auto packs, int at) { sum_ranges<decltype(packs)::count>(symbols, layer, at); });
}

void forward(const LayerView& layer, const double* off, const double* on, Term* terms, double* values) {
  Term* end = terms;
  for (int input = 0; input < layer.inputs; ++input) {
    const int source = layer.sources[input];
    const double* slopes[2] = {off, on};
    const double slope = slopes[values[source] > 0][source];
    *end = {layer.weights + std::ptrdiff_t(input) * layer.stride, slope * values[source]};
    end += slope != 0;
  }
  for_each_tile<8>(layer.width, [&](auto packs, int at) {
    constexpr int kPacks = decltype(packs)::count;
    Pack sums[kPacks];
    unrolled<kPacks>([&](int pack) { sums[pack] = Pack{}; });
    for (const Term* term = terms; term != end; ++term)
      unrolled<kPacks>([&](int pack) {
        sums[pack] = mul_add(load(term->weights + at + pack * kWidth), spread(term->value), sums[pack]);
      });
    unrolled<kPacks>([&](int pack) { store(values + layer.first + at + pack * kWidth, sums[pack]); });
  });
}

// Points that are near each other leave about the same units off, and those are skipped.
void forward_float32(const Float32Layer& whole_layer, const float* off, const float* on, const PointRows& all_points) {
  constexpr int kFloats = 2 * kWidth;
  const Float32Layer layer = whole_layer;
  const PointRows points = all_points;
  PointRows::Input* end = points.inputs;
  for (int input = 0; input < layer.inputs; ++input) {
    *end = {layer.weights + input * kFloat32Lanes, layer.sources[input]};
    end += points.is_live[layer.sources[input]] != 0;
  }
  const auto column = [&](int node) { return panel_column(node, std::ptrdiff_t(layer.inputs) * kFloat32Lanes); };
  for_each_tile<kRegisters / 8, kFloats>(layer.width, [&](auto packs, int at) {
    constexpr int kPacks = decltype(packs)::count;
    const int node = layer.first + at;
    const bool has_more = layer.width > kWideLayer && at + 2 * kPacks * kFloats <= layer.width;
    Prefetcher ahead(points.inputs, has_more ? end : points.inputs, points.count / kTile,
                     [&](const PointRows::Input& input) {
                       for (int next = at + kPacks * kFloats; next < at + 2 * kPacks * kFloats; next += kFloat32Lanes)
                         prefetch(input.weights + column(next));
                     });
    Ints is_live[kPacks] = {};
    for (std::ptrdiff_t row = 0; row < points.count * points.stride; row += kTile * points.stride) {
      ahead.step();
      Floats sums[kTile * kPacks];
      unrolled<kTile * kPacks>([&](int sum) { sums[sum] = Floats{}; });
      const float* outputs[kTile];
      unrolled<kTile>([&](int point) { outputs[point] = points.outputs + row + point * points.stride; });
      for (const PointRows::Input* input = points.inputs; input != end; ++input) {
        Floats weights[kPacks];
        unrolled<kPacks>([&](int pack) { weights[pack] = load<Floats>(input->weights + column(at + pack * kFloats)); });
        unrolled<kTile * kPacks>([&](int sum) {
          sums[sum] = mul_add(weights[sum % kPacks], spread(outputs[sum / kPacks][input->node]), sums[sum]);
        });
      }
      unrolled<kTile * kPacks>([&](int sum) {
        const int first = node + sum % kPacks * kFloats;
        const Floats output = sums[sum] * (sums[sum] > 0 ? load<Floats>(on + first) : load<Floats>(off + first));
        store(points.z + row + sum / kPacks * points.stride + first, sums[sum]);
        store(points.outputs + row + sum / kPacks * points.stride + first, output);
        is_live[sum % kPacks] |= Ints(output);
      });
    }
    unrolled<kPacks>([&](int pack) { store(points.is_live + node + pack * kFloats, is_live[pack] & 0x7fffffff); });
  });
}

// `mul_add` with one rounding, at any cost.
O2M_INLINE Pack fused(Pack a, Pack b, Pack c) {
#if defined(__AVX2__) || defined(__aarch64__)
  return mul_add(a, b, c);
#else
  return Pack{__builtin_fma(a[0], b[0], c[0]), __builtin_fma(a[1], b[1], c[1])};
#endif
}

// a + b - sum, exactly.
O2M_INLINE Pack sum_rest(Pack a, Pack b, Pack sum) {
  const Pack part = sum - a;
  return (a - (sum - part)) + (b - part);
}

// Each sum starts from four times the sizes of its terms, and so stays within a factor of two of itself. Then the
// difference of two partial sums is exact, and one fused operation gives what rounding took from a term.
void sum_precisely(const PreciseTerm* terms, int count, int width, std::ptrdiff_t panel_stride, double reach,
                   double* rows, int stride) {
  const auto for_each_term = [&](int at, const auto& add) {
    const std::ptrdiff_t column = panel_column(at, panel_stride);
    const std::ptrdiff_t ahead = at + kFloat32Lanes < width ? kFloat32Lanes : 0,
                         column_ahead = column + (ahead ? panel_stride : 0);
    const PreciseTerm* term = terms;
    for (; term != terms + count && !term->float32; ++term)
      add(term, [&](int pack) { return load(term->weights + at + pack * kWidth); }, term->weights + at + ahead);
    for (; term != terms + count; ++term)
      add(
          term, [&](int pack) { return widened(load<HalfFloats>(term->float32 + column + pack * kWidth)); },
          term->float32 + column_ahead);
  };
  const auto sum_pack = [&](int at, Pack size) {
    const Pack starts[2] = {4 * size / reach, 4 * size};
    Pack high[4] = {starts[0], starts[0], starts[0], starts[1]}, low[4] = {};
    for_each_term(at, [&](const PreciseTerm* term, const auto& weights, const void* later_weights) {
      prefetch(later_weights);
      const Pack weight = weights(0);
      unrolled<4>([&](int row) {
        const Pack value = spread(term->high[row]), sum = fused(weight, value, high[row]);
        low[row] += mul_add(weight, spread(term->low[row]), fused(weight, value, high[row] - sum));
        high[row] = sum;
      });
    });
    unrolled<4>([&](int row) {
      const Pack bulk = high[row] - starts[row / 3], sum = bulk + low[row];
      store(rows + row * stride + at, sum);
      store(rows + (4 + row) * stride + at, sum_rest(bulk, low[row], sum));
    });
  };
  // A tile stays within a panel.
  for_each_tile<(kWidth < 8 ? 4 : 2)>(width, [&](auto packs, int at) {
    constexpr int kPacks = decltype(packs)::count;
    Pack errors[kPacks] = {}, sizes[kPacks] = {};
    for_each_term(at, [&](const PreciseTerm* term, const auto& weights, const void*) {
      unrolled<kPacks>([&](int pack) {
        const Pack weight = absolute(weights(pack));
        errors[pack] = mul_add(weight, spread(term->error), errors[pack]);
        sizes[pack] = mul_add(weight, spread(term->size), sizes[pack]);
      });
    });
    for (int pack = 0; pack < kPacks; ++pack) {
      store(rows + 8 * stride + at + pack * kWidth, errors[pack]);
      sum_pack(at + pack * kWidth, sizes[pack]);
    }
  });
}

void lowest(const Amount* begin, const Amount* end, const float* columns, int width, int stride, float* result) {
  constexpr int kFloats = 2 * kWidth;
  for_each_tile<6, kFloats>(width, [&](auto packs, int at) {
    constexpr int kPacks = decltype(packs)::count;
    Floats least[kPacks], sums[kPacks];
    unrolled<kPacks>([&](int pack) { least[pack] = spread(__builtin_huge_valf()); });
    for (const Amount* amount = begin; amount != end; ++amount) {
      unrolled<kPacks>([&](int pack) { sums[pack] = Floats{}; });
      for (; amount->symbol >= 0; ++amount) {
        const float* column = columns + std::ptrdiff_t(amount->symbol) * stride + at;
        unrolled<kPacks>([&](int pack) {
          sums[pack] = mul_add(load<Floats>(column + pack * kFloats), spread(amount->value), sums[pack]);
        });
      }
      unrolled<kPacks>([&](int pack) { least[pack] = sums[pack] < least[pack] ? sums[pack] : least[pack]; });
    }
    unrolled<kPacks>([&](int pack) { store(result + at + pack * kFloats, least[pack]); });
  });
}

}  // namespace
}  // namespace o2m
