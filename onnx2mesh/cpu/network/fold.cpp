// A form is a row of coefficients on symbols. Symbols 0 to 2 are the point less the box's centre, 3 is
// the constant 1, and each kept unit adds one: the true value of relu(z) - share * z.
//
// Invariants, at every point of the box and for each node that has been classified:
//  1. Symbol s is within `radius_[s]` of `middle_[s]`. Its derivative along any vector in [-1, 1]^3 is at
//     most `steepness_[s]` in size.
//  2. The node's true output is within `Output::error` of its stored form plus `gain` times its own symbol,
//     and its derivative within `slope_error` of theirs. So for a kept unit's z, with `Kept::error`.
//  3. `Output::size` and `steepness` bound the sum of the magnitudes of that expression's terms, and of
//     their derivatives. The rounding of whatever reads the output is charged against these.
//  4. `layer_error_[k]` bounds the 2-norm of the errors of layer k's outputs; the inputs are layer 0.
//  5. A form has only the symbols of earlier layers, and zeros to the end of its tile. Lengths never fall from
//     one node to the next, which `combine` relies on to skip them.
//  6. A unit that is not kept has one sign throughout, unless it is in `frozen_`. With frozen units, "true"
//     above means the network in which they are held to their guessed signs.
// Bounds are computed in round-to-nearest and then `padded`, which covers their own rounding.
#include "cpu/network/fold.h"

#include <numeric>
#include <stdexcept>

namespace o2m {
namespace {

// A multiple of 2^-20, so that share, 1 - share and their differences are exact.
double chord_slope(double low, double high) { return int(high / (high - low) * 0x1p20 + 0.5) * 0x1p-20; }

}  // namespace

void Folder::add_symbol(double middle, double radius, double steepness) {
  middle_[symbols_] = middle;
  radius_[symbols_] = radius;
  steepness_[symbols_++] = steepness;
}

void Folder::start(const Net& parent, const Box& box) {
  for (auto* table : {&middle_, &radius_, &steepness_}) grow_to(*table, parent.nodes());
  grow_to(outputs_, parent.nodes());
  grow_to(layer_of_, parent.nodes());
  tile_stride_ = long(parent.nodes()) * kTile;
  grow_to(tiles_, tile_stride_);
  std::fill_n(tiles_.data(), kInputs * kTile, 0.0);
  blocks_.clear();
  layer_error_.assign(1, 0);
  kept_.clear();
  frozen_.clear();
  frozen_columns_.clear();
  frozen_signs_.clear();
  turned_on_.clear();
  symbols_ = 0;
  forms_ = kInputs;
  center_ = box.center();
  for (int input = 0; input < kInputs; ++input) {
    const bool is_axis = input < 3;
    const double shift = is_axis ? center_[input] - parent.center[input] : 1;
    const double reach =
        is_axis ? padded(std::max(box.high[input] - center_[input], center_[input] - box.low[input])) : 0;
    double* form = tiles_.data() + input * kTile;
    form[input] = 1;
    form[3] = shift;
    add_symbol(!is_axis, reach, is_axis);
    outputs_[input] = {input * kTile, kInputs, -1, 0, std::abs(shift) + reach, 0, double(is_axis), 0};
    layer_of_[input] = 0;
  }
}

Folder::InputNorms Folder::combine(const Net& parent, int layer_index, const LayerForms& forms) {
  const Layer& layer = parent.layers[layer_index];
  const int* sources = parent.sources.data() + layer.sources;
  int live = 0;
  for (int input = 0; input < layer.inputs; ++input) live += outputs_[sources[input]].length != 0;
  const double roundoff = sum_roundoff(live);

  grow_to(feeds_, layer.inputs);
  grow_to(symbol_feeds_, layer.inputs);
  grow_to(packed_, std::size_t(live) * kPackedColumns);
  // Weights that are exact in float32 are read as such: a large network then stays in the cache.
  const NarrowLayer* narrow = &parent == &problem_.whole ? &problem_.narrow.layers[layer_index] : nullptr;
  const float* panel = narrow && narrow->is_exact ? narrow->weights : nullptr;
  Feed* feed = feeds_.data();
  SymbolFeed* symbol_feed = symbol_feeds_.data();
  for (int input = 0; input < layer.inputs; ++input) {
    const Output& output = outputs_[sources[input]];
    *feed = {parent.row(layer, input),
             panel && sources[input] >= kInputs ? panel + input * kNarrowLanes : nullptr,
             output.form,
             output.length,
             output.error + roundoff * output.size,
             output.slope_error + roundoff * output.steepness};
    *symbol_feed = {int(feed - feeds_.data()), output.symbol, output.gain};
    feed += output.length != 0;
    symbol_feed += output.symbol >= 0;
  }
  problem_.loops.combine({feeds_.data(), feed, symbol_feeds_.data(), symbol_feed, tiles_.data(), tile_stride_,
                          long(layer.inputs) * kNarrowLanes, packed_.data()},
                         {symbols_, middle_.data(), radius_.data(), steepness_.data()}, forms);

  if (layer.gain == 0) return {};
  double errors = 0, sizes = 0;
  for (int input = 0, seen = 0; input < layer.inputs; ++input) {
    const int source = sources[input];
    if (source < kInputs) continue;
    sizes += outputs_[source].size * outputs_[source].size;
    if (std::exchange(seen, layer_of_[source]) != layer_of_[source]) errors += layer_error_[seen] * layer_error_[seen];
  }
  return {std::sqrt(errors), roundoff * std::sqrt(sizes)};
}

void Folder::classify(const Net& parent, int layer_index, const LayerForms& forms, InputNorms norms) {
  const Layer& layer = parent.layers[layer_index];
  const int* sources = parent.sources.data() + layer.sources;
  const double* constants = forms.rows + 3 * forms.stride;
  const int length = symbols_;
  const double roundoff = 2 * sum_roundoff(length);
  double error_squares = 0, fresh_squares = 0, largest_factor = 0;
  int passed = 0;
  grow_to(passed_, layer.width);
  for (int row = 0; row < layer.width; ++row) {
    const int node = layer.first + row;
    const double size = padded(std::abs(constants[row]) + 2 * forms.radius[row]);

    const double steepness = forms.steepness[row];
    double error = forms.error[row], fresh = 0;
    if (layer.gain != 0) {
      for (int input = 0; input < layer.inputs && sources[input] < kInputs; ++input)
        fresh += std::abs(parent.row(layer, input)[row]) * feeds_[input].error;
      fresh += parent.row_norm[node] * norms.size;
      error = std::min(error, parent.row_norm[node] * norms.error + fresh);
    }
    error = padded(error + parent.error[node]);
    const double slope_error = padded(forms.slope_error[row] + parent.slope_error[node]);
    const double slack = forms.radius[row] + error + roundoff * size;
    const double low = forms.middle[row] - slack, high = forms.middle[row] + slack;
    if (!(slack < 1e100)) throw std::overflow_error("the network's values overflow float64");

    layer_of_[node] = layer_index + 1;
    // Exactly zero throughout counts as off, and as inside the solid, as the perturbation has it.
    const bool may_change = (low <= 0) & (high >= 0) & (slack != 0);
    if (node == parent.field()) {
      may_hold_surface_ = may_change;
      kept_.push_back({node, layer_index, 0, size, steepness, error, slope_error});
      return;
    }

    Output& output = outputs_[node] = {0, 0, -1, 0, 0, 0, 0, 0};
    const double bend = parent.on[node] - parent.off[node];
    double share = low > 0;
    if (bend != 0 && may_change)
      share = is_tight_ ? chord_slope(low, high) : guess_ ? test_bit(guess_->state.data(), node) : constants[row] > 0;
    if (bend != 0 && may_change && (!guess_ || test_bit(guess_->kept.data(), node))) {
      const double top = padded(std::max((1 - share) * high, -share * low));
      const double steepest = padded(std::max(share, 1 - share) * (steepness + slope_error));
      output = {0, 0, symbols_, bend, std::abs(bend) * top, 0, std::abs(bend) * steepest, 0};
      add_symbol(top / 2, top / 2, steepest);
      kept_.push_back({node, layer_index, share, size, steepness, error, slope_error});
    } else if (bend != 0) {
      if (share == 1) turned_on_.push_back(parent.origin[node]);
      if (may_change) {
        frozen_.push_back({node, layer_index, share, size, steepness, error, slope_error});
        frozen_columns_.push_back(row);
        frozen_signs_.push_back(2 * share - 1);
      }
    }

    const double factor = share == 1 ? parent.on[node] : parent.off[node] + share * bend;
    if (output.symbol < 0 && (factor == 0 || slack == 0)) continue;
    // With a symbol, `factor` may itself be rounded, by a part of `bend`.
    const double weight = std::abs(factor);
    const double rounded = output.symbol < 0 ? 0 : 4 * kRoundoff * (std::abs(bend) + weight);
    output.form = (forms_ + passed) * kTile;
    passed_[passed++] = {row, factor};
    output.length = length;
    output.size += weight * size;
    output.steepness += weight * steepness;
    output.error = weight * error + rounded * (size + error);
    output.slope_error = weight * slope_error + rounded * (steepness + slope_error);
    error_squares += output.error * output.error;
    fresh = weight * fresh + rounded * (size + error);
    fresh_squares += fresh * fresh;
    largest_factor = std::max(largest_factor, weight);
  }
  pass_on(forms, length, passed);
  double norm = std::sqrt(error_squares);
  if (layer.gain != 0) norm = std::min(norm, largest_factor * layer.gain * norms.error + std::sqrt(fresh_squares));
  layer_error_.push_back(padded(norm));
}

// Stores the forms of the outputs that are not zero, as the next layers read them.
void Folder::pass_on(const LayerForms& forms, int length, int count) {
  grow_to(tiles_, whole_tiles(length) / kTile * tile_stride_);
  for (int symbol = 0; symbol < length; symbol += kTile) {
    double* form = tiles_.data() + symbol / kTile * tile_stride_ + forms_ * kTile;
    const double* rows = forms.rows + symbol * forms.stride;
    for (int at = 0; at < count; ++at, form += kTile) {
      const auto [row, factor] = passed_[at];
      for (int within = 0; within < kTile; ++within) form[within] = factor * rows[within * forms.stride + row];
    }
  }
  forms_ += count;
}

bool Folder::bound(const Net& parent, const Box& box, int limit) {
  is_tight_ = true;
  guess_ = nullptr;
  return run(parent, box, limit);
}

void Folder::bound_around_cell(const Net& parent, const Box& box, const Guess* guess) {
  is_tight_ = false;
  guess_ = guess;
  run(parent, box, kNoLimit);
}

bool Folder::run(const Net& parent, const Box& box, int limit) {
  start(parent, box);
  std::size_t used = 0;
  for (int index = 0; index < int(parent.layers.size()); ++index) {
    if (symbols_ - kInputs > limit) return false;
    const Layer& layer = parent.layers[index];
    const int stride = round_to_lanes(layer.width) | (layer.width > 64 ? kLanes : 0);
    blocks_.push_back({used, layer.first, stride, symbols_, 0});
    used += std::size_t(whole_tiles(symbols_)) * stride;
    grow_to(rows_, used);
    grow_to(ranges_, 5 * stride);
    const auto range = [&](int at) { return ranges_.data() + at * stride; };
    const LayerForms forms = {layer.width, stride,  rows_.data() + blocks_.back().rows, range(0), range(1), range(2),
                              range(3),    range(4)};
    classify(parent, index, forms, combine(parent, index, forms));
    blocks_.back().frozen_end = int(frozen_.size());
  }
  return true;
}

void Folder::copy_frozen(int symbol, double* row) const {
  const int* columns = frozen_columns_.data();
  const double* signs = frozen_signs_.data();
  int at = 0;
  for (const Block& block : blocks_) {
    if (symbol >= block.length) {
      std::fill(row + at, row + block.frozen_end, 0.0);
      at = block.frozen_end;
    } else {
      for (const double* from = rows_.data() + block.rows + std::size_t(symbol) * block.stride; at < block.frozen_end;
           ++at)
        row[at] = signs[at] * from[columns[at]];
    }
  }
}

// Weights on later nodes are left unset.
void Folder::copy_weights(Net& child) const {
  for (const Layer& layer : child.layers) {
    const Block& block = blocks_[kept_[layer.first - kInputs].layer];
    const long from_stride = block.stride, to_stride = layer.stride, inputs = layer.inputs;
    for (int node = layer.first; node < layer.first + layer.width; node += 2) {
      const auto column = [&](int at) { return rows_.data() + block.rows + kept_[at - kInputs].node - block.first; };
      const double *one = column(node), *other = column(std::min(node + 1, layer.first + layer.width - 1));
      double* to = child.weights.data() + node;
      for (long input = 0; input < inputs; ++input, to += to_stride) {
        const double pair[2] = {one[input * from_stride], other[input * from_stride]};
        std::copy_n(pair, 2, to);
      }
    }
  }
}

void Folder::build(const Net& parent, Net& child) const {
  const int nodes = kInputs + int(kept_.size()), stride = (round_to_lanes(nodes) + kLanes) | kLanes;
  child.center = center_;
  child.state = parent.state;
  child.name = parent.name;
  for (const int unit : turned_on_) {
    flip_bit(child.state.data(), unit);
    child.name = child.name ^ unit_key(unit);
  }
  child.weights.resize(std::size_t(nodes) * stride + kLanes);
  child.sources.resize(nodes);
  std::iota(child.sources.begin(), child.sources.end(), 0);
  child.origin = child.sources;
  for (auto* values : {&child.off, &child.on, &child.size, &child.steepness, &child.error, &child.slope_error})
    values->resize(nodes);
  for (int input = 0; input < kInputs; ++input) child.off[input] = child.on[input] = 1;
  child.off.back() = child.on.back() = 1;
  child.layers.clear();
  for (int node = kInputs; node < nodes; ++node) {
    const Open& kept = kept_[node - kInputs];
    if (node == kInputs || kept.layer != kept_[node - kInputs - 1].layer)
      child.layers.push_back({node, 0, node, 0, std::size_t(node), stride, 0});
    ++child.layers.back().width;
    child.origin[node] = parent.origin[kept.node];
    child.size[node] = kept.size;
    child.steepness[node] = kept.steepness;
    child.error[node] = kept.error;
    child.slope_error[node] = kept.slope_error;
    if (node == nodes - 1) break;
    child.off[node] = -kept.share;
    child.on[node] = 1 - kept.share;
  }
  copy_weights(child);
}

}  // namespace o2m
