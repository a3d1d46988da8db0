// One layer of a network: at a point, in twice the precision, or as forms over a box.
#pragma once

#include "cpu/simd/loops.h"
#include "cpu/simd/packs.h"

namespace o2m {
namespace {

template <int Packs>
O2M_INLINE void sum_errors(const Feeds& feeds, const LayerForms& layer, int at) {
  Pack errors[Packs] = {}, slope_errors[Packs] = {};
  for (const Feed* feed = feeds.begin; feed != feeds.end; ++feed)
    unrolled<Packs>([&](int pack) {
      if (pack * kWidth % kLanes == 0) fetch_ahead(feed->weights + at + (Packs + pack) * kWidth);
      const Pack weight = absolute(load(feed->weights + at + pack * kWidth));
      errors[pack] = mul_add(weight, spread(feed->error), errors[pack]);
      slope_errors[pack] = mul_add(weight, spread(feed->slope_error), slope_errors[pack]);
    });
  unrolled<Packs>([&](int pack) {
    store(layer.error + at + pack * kWidth, errors[pack]);
    store(layer.slope_error + at + pack * kWidth, slope_errors[pack]);
  });
}

template <int Packs>
O2M_INLINE void sum_forms(const Feeds& feeds, const LayerForms& layer, int symbols, int at) {
  const Feed* first = feeds.begin;
  const double* tile = feeds.forms;
  for (int symbol = 0; symbol < symbols; symbol += kTile, tile += feeds.tile_stride) {
    while (first != feeds.end && first->length <= symbol) ++first;
    Pack sums[kTile * Packs];
    unrolled<kTile * Packs>([&](int sum) { sums[sum] = Pack{}; });
    for (const Feed* feed = first; feed != feeds.end; ++feed) {
      Pack weights[Packs];
      unrolled<Packs>([&](int pack) { weights[pack] = load(feed->weights + at + pack * kWidth); });
      const double* form = tile + feed->form;
      unrolled<kTile * Packs>(
          [&](int sum) { sums[sum] = mul_add(weights[sum % Packs], spread(form[sum / Packs]), sums[sum]); });
    }
    double* rows = layer.rows + symbol * layer.stride + at;
    unrolled<kTile * Packs>([&](int sum) { store(rows + sum / Packs * layer.stride + sum % Packs * kWidth, sums[sum]); });
  }
  for (const SymbolFeed* feed = feeds.symbols_begin; feed != feeds.symbols_end; ++feed) {
    double* row = layer.rows + feed->symbol * layer.stride + at;
    const double* weights = feed->weights + at;
    const Pack gain = spread(feed->gain);
    unrolled<Packs>(
        [&](int pack) { store(row + pack * kWidth, mul_add(load(weights + pack * kWidth), gain, load(row + pack * kWidth))); });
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
  for_each_tile<Rows == 1 ? 8 : (kRegisters / 8)>(layer.width, [&](auto packs, int at) {
    constexpr int kSums = Rows * decltype(packs)::count;
    Pack sums[kSums];
    unrolled<kSums>([&](int sum) { sums[sum] = Pack{}; });
    for (const Term* term = terms; term != end; ++term) {
      unrolled<kSums>([&](int sum) {
        const double* weights = term->weights + at + sum / Rows * kWidth;
        if (Rows > 1 && sum % Rows == 0) fetch_ahead(weights + (kRegisters / 8) * kWidth);
        sums[sum] = mul_add(load(weights), spread(term->values[sum % Rows]), sums[sum]);
      });
    }
    unrolled<kSums>(
        [&](int sum) { store(rows + sum % Rows * stride + layer.first + at + sum / Rows * kWidth, sums[sum]); });
  });
}

// a * b - product, exactly.
O2M_INLINE Pack product_rest(Pack a, Pack b, Pack product) {
#if defined(__AVX2__) || defined(__aarch64__)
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

void lowest(const Amount* begin, const Amount* end, const double* columns, int width, int stride, double* result) {
  for_each_tile<4>(width, [&](auto packs, int at) {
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

}  // namespace
}  // namespace o2m
