// From the forms of a layer's z to their signs, and to the forms of its outputs. The invariants are in `fold.cpp`.
#pragma once

#include "cpu/simd/loops.h"
#include "cpu/simd/packs.h"

namespace o2m {
namespace {

O2M_INLINE Pack padded(Pack bound) { return bound == 0 ? Pack{} : bound * kPadding + kSmallestBound; }

// A multiple of 2^-20, so that share, 1 - share and their differences are exact.
O2M_INLINE Pack chord_slope(Pack low, Pack high) { return (high / (high - low) + 0x1p32) - 0x1p32; }

// Zeros past the first `count`.
O2M_INLINE Pack load_some(const double* values, int count) {
  return count >= kWidth ? load(values) : from_lanes([&](int lane) { return lane < count ? values[lane] : 0; });
}

O2M_INLINE Mask load_bits(const Word* words, int first, int count) {
  const int shift = first & 63;
  Word bits = words[first >> 6] >> shift;
  if (shift + (count < kWidth ? count : kWidth) > 64) bits |= words[(first >> 6) + 1] << (64 - shift);
  return ((Mask{} + static_cast<long long>(bits)) >> lane_numbers() & 1) != 0;
}

LayerTotals classify(const LayerFacts& layer_facts, const LayerForms& layer_forms, const LayerSigns& layer_signs) {
  const LayerFacts facts = layer_facts;
  const LayerForms forms = layer_forms;
  const LayerSigns signs = layer_signs;
  Pack error_squares{}, fresh_squares{}, largest_factor{};
  Mask overflows{};
  for (int at = 0; at < forms.width; at += kWidth) {
    const int count = forms.width - at;
    const auto given = [&](const double* values) { return load_some(values + at, count); };
    const auto summed = [&](const double* values) { return lane_numbers() < count ? load(values + at) : Pack{}; };
    const Pack constant = summed(forms.rows + 3 * forms.stride), radius = summed(forms.radius);
    const Pack size = padded(absolute(constant) + 2 * radius), steepness = summed(forms.steepness);
    Pack error = summed(forms.error), fresh{};
    if (facts.row_norm) {
      for (const Feed* input = facts.inputs_begin; input != facts.inputs_end; ++input)
        fresh += absolute(summed(input->weights)) * input->error;
      const Pack row_norm = given(facts.row_norm);
      fresh += row_norm * facts.size_norm;
      const Pack by_norms = row_norm * facts.error_norm + fresh;
      error = by_norms < error ? by_norms : error;
    }
    error = padded(error + given(facts.error));
    const Pack slope_error = padded(summed(forms.slope_error) + given(facts.slope_error));
    const Pack slack = radius + error + facts.roundoff * size, middle = summed(forms.middle);
    const Pack low = middle - slack, high = middle + slack;
    overflows |= ~(slack < 1e100);

    // Exactly zero throughout counts as off, and as inside the solid, as the perturbation has it.
    const Mask may_change = (low <= 0) & (high >= 0) & (slack != 0);
    const Pack off = given(facts.off), on = given(facts.on), bend = on - off, one = spread(1.0);
    const Mask is_open = may_change & (bend != 0);
    const Mask is_kept = facts.kept ? is_open & load_bits(facts.kept, facts.first + at, count) : is_open;
    const Mask starts_on = facts.state ? load_bits(facts.state, facts.first + at, count) : Mask(constant > 0);
    Pack share = (is_open ? starts_on : Mask(low > 0)) ? one : Pack{};
    if (facts.is_tight) share = is_open ? chord_slope(low, high) : share;
    const Pack top = is_kept ? padded(greater((1 - share) * high, -share * low)) : Pack{};
    const Pack steepest = is_kept ? padded(greater(share, 1 - share) * (steepness + slope_error)) : Pack{};

    const Pack factor = slack == 0 ? Pack{} : share == 1 ? on : off + share * bend, weight = absolute(factor);
    // With a symbol, `factor` may itself be rounded, by a part of `bend`.
    const Pack rounded = is_kept ? 4 * kRoundoff * (absolute(bend) + weight) : Pack{};
    const Pack output_error = weight * error + rounded * (size + error);
    fresh = weight * fresh + rounded * (size + error);
    error_squares += output_error * output_error;
    fresh_squares += fresh * fresh;
    largest_factor = greater(largest_factor, weight);

    store(forms.error + at, error);
    store(forms.slope_error + at, slope_error);
    store(signs.size + at, size);
    store(signs.share + at, share);
    store(signs.top + at, top);
    store(signs.steepest + at, steepest);
    store(signs.factor + at, factor);
    store(signs.outputs.size + at, absolute(bend) * top + weight * size);
    store(signs.outputs.steepness + at, absolute(bend) * steepest + weight * steepness);
    store(signs.outputs.error + at, output_error);
    store(signs.outputs.slope_error + at, weight * slope_error + rounded * (steepness + slope_error));
    store(signs.kinds + at, (may_change & LayerSigns::kMayChange) | (is_kept & LayerSigns::kKept) |
                                (is_open & ~is_kept & LayerSigns::kFrozen) |
                                ((bend != 0) & (share == 1) & ~is_kept & LayerSigns::kOn) |
                                ((is_kept | (factor != 0)) & LayerSigns::kLive));
  }
  const auto largest = [](Pack a, Pack b) { return greater(a, b); };
  return {total(error_squares), total(fresh_squares), across_lanes(largest_factor, largest)[0], any_of(overflows)};
}

void pass_on(const LayerForms& whole_layer, const double* factors, const int* columns, int count, int symbols,
             double* forms, std::ptrdiff_t tile_stride) {
  const LayerForms layer = whole_layer;
  for (int symbol = 0; symbol < symbols; symbol += kTile, forms += tile_stride) {
    const double* rows = layer.rows + symbol * layer.stride;
    const auto copy = [&](const auto& read) {
      for (int at = 0; at < count; at += kWidth) {
        const Pack factor = read(factors, at);
        unrolled<kTile>([&](int row) {
          store(forms + place_of_form(at) + row * kLanes, factor * read(rows + row * layer.stride, at));
        });
      }
    };
    if (columns)
      copy([&](const double* values, int at) {
        return from_lanes([&](int lane) { return values[columns[at + lane]]; });
      });
    else
      copy([&](const double* values, int at) { return load(values + at); });
  }
}

}  // namespace
}  // namespace o2m
