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
//  5. A form has only the symbols of earlier layers, and zeros up to its `length`. Lengths never fall from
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

std::size_t Folder::keep_form(const double* form, int length, double factor) {
  loops_.scale(form, length, factor, arena_.data() + arena_used_);
  return std::exchange(arena_used_, arena_used_ + length);
}

void Folder::add_symbol(double middle, double radius, double steepness) {
  middle_[symbols_] = middle;
  radius_[symbols_] = radius;
  steepness_[symbols_++] = steepness;
}

void Folder::start(const Net& parent, const Box& box) {
  for (auto* table : {&middle_, &radius_, &steepness_}) table->assign(round_to_lanes(parent.nodes()), 0);
  grow_to(outputs_, parent.nodes());
  grow_to(layer_of_, parent.nodes());
  grow_to(arena_, kInputs * kLanes);
  layer_error_.assign(1, 0);
  kept_.clear();
  frozen_.clear();
  turned_on_.clear();
  symbols_ = 0;
  arena_used_ = 0;
  center_ = box.center();
  for (int input = 0; input < kInputs; ++input) {
    const bool is_axis = input < 3;
    const double shift = is_axis ? center_[input] - parent.center[input] : 1;
    const double reach =
        is_axis ? padded(std::max(box.high[input] - center_[input], center_[input] - box.low[input])) : 0;
    double form[kLanes] = {};
    form[input] = 1;
    form[3] = shift;
    add_symbol(!is_axis, reach, is_axis);
    outputs_[input] = {keep_form(form, kLanes, 1), kLanes, -1, 0, std::abs(shift) + reach, 0, double(is_axis), 0};
    layer_of_[input] = 0;
  }
}

Folder::InputNorms Folder::combine(const Net& parent, const Layer& layer, int length) {
  const int* sources = parent.sources.data() + layer.sources;
  int live = 0;
  for (int input = 0; input < layer.inputs; ++input) live += outputs_[sources[input]].length != 0;
  const double roundoff = sum_roundoff(live);

  grow_to(feeds_, layer.inputs);
  grow_to(symbol_feeds_, layer.inputs);
  Feed* feed = feeds_.data();
  SymbolFeed* symbol_feed = symbol_feeds_.data();
  for (int input = 0; input < layer.inputs; ++input) {
    const Output& output = outputs_[sources[input]];
    *feed = {parent.row(layer, input), arena_.data() + output.form, output.length,
             output.error + roundoff * output.size, output.slope_error + roundoff * output.steepness};
    *symbol_feed = {feed->weights, output.symbol, output.gain};
    feed += output.length != 0;
    symbol_feed += output.symbol >= 0;
  }
  const int rows = round_to_lanes(layer.width);
  grow_to(forms_, std::size_t(rows) * length);
  grow_to(errors_, rows);
  grow_to(slope_errors_, rows);
  const Feeds feeds = {feeds_.data(), feed, symbol_feeds_.data(), symbol_feed};
  loops_.combine(feeds, layer.width, length, forms_.data(), errors_.data(), slope_errors_.data());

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

void Folder::classify(const Net& parent, int layer_index, int length, InputNorms norms) {
  const Layer& layer = parent.layers[layer_index];
  const Symbols symbols = {middle_.data(), radius_.data(), steepness_.data()};
  const int* sources = parent.sources.data() + layer.sources;
  double error_squares = 0, fresh_squares = 0, largest_factor = 0;
  for (int row = 0; row < layer.width; ++row) {
    const int node = layer.first + row;
    const double* form = forms_.data() + std::size_t(row) * length;
    const FormRange range = loops_.range(form, length, symbols);
    const double size = padded(std::abs(form[3]) + 2 * range.radius);

    double error = errors_[row], fresh = 0;
    if (layer.gain != 0) {
      for (int input = 0; input < layer.inputs && sources[input] < kInputs; ++input)
        fresh += std::abs(parent.row(layer, input)[row]) * feeds_[input].error;
      fresh += parent.row_norm[node] * norms.size;
      error = std::min(error, parent.row_norm[node] * norms.error + fresh);
    }
    error = padded(error + parent.error[node]);
    const double slope_error = padded(slope_errors_[row] + parent.slope_error[node]);
    const double slack = range.radius + error + 2 * sum_roundoff(length) * size;
    const double low = range.middle - slack, high = range.middle + slack;
    if (!(slack < 1e100)) throw std::overflow_error("the network's values overflow float64");

    layer_of_[node] = layer_index + 1;
    // Exactly zero throughout counts as off, and as inside the solid, as the perturbation has it.
    const bool may_change = low <= 0 && high >= 0 && slack != 0;
    if (node == parent.field()) {
      may_hold_surface_ = may_change;
      kept_.push_back({node, layer_index, keep_form(form, length, 1), length, 0, error, slope_error});
      return;
    }

    Output& output = outputs_[node] = {0, 0, -1, 0, 0, 0, 0, 0};
    const double bend = parent.on[node] - parent.off[node];
    double share = low > 0;
    if (bend != 0 && may_change)
      share = is_tight_ ? chord_slope(low, high) : guess_ ? test_bit(guess_->state.data(), node) : form[3] > 0;
    if (bend != 0 && may_change && (!guess_ || test_bit(guess_->kept.data(), node))) {
      const double top = padded(std::max((1 - share) * high, -share * low));
      const double steepness = padded(std::max(share, 1 - share) * (range.steepness + slope_error));
      output = {0, 0, symbols_, bend, std::abs(bend) * top, 0, std::abs(bend) * steepness, 0};
      add_symbol(top / 2, top / 2, steepness);
      kept_.push_back({node, layer_index, keep_form(form, length, 1), length, share, error, slope_error});
    } else if (bend != 0) {
      if (share == 1) turned_on_.push_back(parent.origin[node]);
      if (may_change) frozen_.push_back({node, keep_form(form, length, 2 * share - 1), length, size, error});
    }

    const double factor = share == 1 ? parent.on[node] : parent.off[node] + share * bend;
    if (output.symbol < 0 && (factor == 0 || slack == 0)) continue;
    // With a symbol, `factor` may itself be rounded, by a part of `bend`.
    const double weight = std::abs(factor);
    const double rounded = output.symbol < 0 ? 0 : 4 * kRoundoff * (std::abs(bend) + weight);
    output.form = keep_form(form, length, factor);
    output.length = length;
    output.size += weight * size;
    output.steepness += weight * range.steepness;
    output.error = weight * error + rounded * (size + error);
    output.slope_error = weight * slope_error + rounded * (range.steepness + slope_error);
    error_squares += output.error * output.error;
    fresh = weight * fresh + rounded * (size + error);
    fresh_squares += fresh * fresh;
    largest_factor = std::max(largest_factor, weight);
  }
  double norm = std::sqrt(error_squares);
  if (layer.gain != 0) norm = std::min(norm, largest_factor * layer.gain * norms.error + std::sqrt(fresh_squares));
  layer_error_.push_back(padded(norm));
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
  for (int index = 0; index < int(parent.layers.size()); ++index) {
    if (symbols_ - kInputs > limit) return false;
    const Layer& layer = parent.layers[index];
    const int length = round_to_lanes(symbols_);
    grow_to(arena_, arena_used_ + 2 * std::size_t(layer.width) * length);
    classify(parent, index, length, combine(parent, layer, length));
  }
  return true;
}

// Transposes the kept forms, a cache line of nodes at a time. Each layer writes a little past its
// end, which the next one overwrites; weights on later nodes are left unset.
void Folder::copy_weights(Net& child) const {
  for (const Layer& layer : child.layers) {
    for (int node = layer.first; node < layer.first + layer.width; node += kLanes) {
      const double* forms[kLanes];
      for (int lane = 0; lane < kLanes; ++lane)
        forms[lane] = arena_.data() + kept_[std::min(node + lane, layer.first + layer.width - 1) - kInputs].form;
      double* row = child.weights.data() + node;
      for (int input = 0; input < layer.inputs; ++input, row += layer.stride)
        for (int lane = 0; lane < kLanes; ++lane) row[lane] = forms[lane][input];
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
  child.off.assign(nodes, 1);
  child.on.assign(nodes, 1);
  child.error.assign(nodes, 0);
  child.slope_error.assign(nodes, 0);
  child.layers.clear();
  for (int node = kInputs; node < nodes; ++node) {
    const Kept& kept = kept_[node - kInputs];
    if (node == kInputs || kept.layer != kept_[node - kInputs - 1].layer)
      child.layers.push_back({node, 0, node, 0, std::size_t(node), stride, 0});
    ++child.layers.back().width;
    child.origin[node] = parent.origin[kept.node];
    child.error[node] = kept.error;
    child.slope_error[node] = kept.slope_error;
    if (node == nodes - 1) break;
    child.off[node] = -kept.share;
    child.on[node] = 1 - kept.share;
  }
  copy_weights(child);
}

}  // namespace o2m
