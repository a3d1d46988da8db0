// A form is a row of coefficients on symbols. Symbols 0 to 2 are the point less the box's centre, 3 is
// the constant 1, and each kept unit adds one: the true value of relu(z) - share * z.
//
// Invariants, at every point of the box and for each node that has been classified:
//  1. Symbol s is within `radius_[s]` of `middle_[s]`. Its derivative along any vector in [-1, 1]^3 is at
//     most `steepness_[s]` in size.
//  2. The node's true output is within its `error` of its stored form plus `gain` times its own symbol,
//     and its derivative within `slope_error` of theirs. So for a kept unit's z, with `Open::error`.
//  3. Its `size` and `steepness` bound the sum of the magnitudes of that expression's terms, and of
//     their derivatives. The rounding of whatever reads the output is charged against these.
//  4. `layer_error_[k]` bounds the 2-norm of the errors of layer k's outputs; the inputs are layer 0.
//  5. A form has only the symbols of earlier layers, and zeros to the end of its tile. Lengths never fall from
//     one node to the next, which `combine` relies on to skip them.
//  6. A unit that is not kept has one sign throughout, unless it is in `frozen_`. With frozen units, "true"
//     above means the network in which they are held to their guessed signs.
// Bounds are computed in round-to-nearest and then `padded`, which covers their own rounding.
#include "cpu/exact/network/fold.h"

#include <numeric>
#include <stdexcept>

namespace o2m {
namespace {

// So few units are cheap to keep, whatever the caller's limit.
constexpr int kLeastLimit = 64;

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
  tile_stride_ = (round_to_lanes(parent.nodes()) + kLanes * std::ptrdiff_t(parent.layers.size() + 1)) * kTile;
  grow_to(tiles_, tile_stride_);
  std::fill_n(tiles_.data(), kLanes * kTile, 0.0);
  blocks_.clear();
  layer_error_.assign(1, 0);
  kept_.clear();
  frozen_.clear();
  grow_to(turned_on_, parent.nodes());
  turned_on_count_ = 0;
  grow_to(output_bounds_, 4 * (parent.nodes() + kLanes));
  const OutputBounds bounds = bounds_from(0);
  symbols_ = 0;
  forms_ = kLanes;
  center_ = box.center();
  for (int input = 0; input < kInputs; ++input) {
    const bool is_axis = input < 3;
    const double shift = is_axis ? center_[input] - parent.center[input] : 1;
    const double reach =
        is_axis ? padded(std::max(box.high[input] - center_[input], center_[input] - box.low[input])) : 0;
    double* form = tiles_.data() + input;
    form[input * kLanes] = 1;
    form[3 * kLanes] = shift;
    add_symbol(!is_axis, reach, is_axis);
    outputs_[input] = {input, kInputs, -1, 0};
    bounds.size[input] = std::abs(shift) + reach;
    bounds.steepness[input] = is_axis;
    bounds.error[input] = bounds.slope_error[input] = 0;
    layer_of_[input] = 0;
  }
}

OutputBounds Folder::bounds_from(int node) {
  const auto row = [&](int at) { return output_bounds_.data() + at * (output_bounds_.size() / 4) + node; };
  return {row(0), row(1), row(2), row(3)};
}

LayerForms Folder::forms_of(const Block& block) {
  grow_to(ranges_, 5 * block.stride);
  const auto range = [&](int at) { return ranges_.data() + at * block.stride; };
  return {block.width, block.stride, rows_.data() + block.rows, range(0), range(1), range(2), range(3), range(4)};
}

// Returns the rounding of a sum over them. In a folded network a layer only adds to the feeds of the one before.
double Folder::list_feeds(const Net& parent, int layer_index) {
  const OutputBounds bounds = bounds_from(0);
  const Layer& layer = parent.layers[layer_index];
  const int* sources = parent.sources.data() + layer.sources;
  const bool is_folded = parent.is_folded();
  const auto is_live = [&](int source) { return outputs_[source].length != 0; };
  const double roundoff =
      sum_roundoff(is_folded ? parent.nodes() : int(std::count_if(sources, sources + layer.inputs, is_live)));
  const int listed = is_folded && layer_index ? parent.layers[layer_index - 1].inputs : 0;
  if (!listed) feed_count_ = symbol_feed_count_ = 0;

  grow_to(feeds_, layer.inputs);
  grow_to(symbol_feeds_, layer.inputs);
  // Weights that are exact in float32 are read as such: a large network then stays in the cache.
  const float* panel = &parent == &boxed_.whole ? boxed_.float32.exact_weights(layer_index) : nullptr;
  Feed* feed = feeds_.data() + feed_count_;
  SymbolFeed* symbol_feed = symbol_feeds_.data() + symbol_feed_count_;
  for (int input = listed; input < layer.inputs; ++input) {
    const int source = sources[input];
    const Output& output = outputs_[source];
    *feed = {parent.weights.data() + std::size_t(input) * layer.stride,
             panel && source >= kInputs ? panel + input * kFloat32Lanes : nullptr,
             output.form,
             output.length,
             bounds.error[source] + roundoff * bounds.size[source],
             bounds.slope_error[source] + roundoff * bounds.steepness[source]};
    *symbol_feed = {int(feed - feeds_.data()), output.symbol, output.gain};
    feed += output.length != 0;
    symbol_feed += output.symbol >= 0;
  }
  feed_count_ = int(feed - feeds_.data());
  symbol_feed_count_ = int(symbol_feed - symbol_feeds_.data());
  return roundoff;
}

void Folder::combine(const Net& parent, int layer_index, const LayerForms& forms, LayerFacts& facts) {
  const Layer& layer = parent.layers[layer_index];
  const double roundoff = list_feeds(parent, layer_index);
  grow_to(packed_, std::size_t(feed_count_) * kPackedColumns);
  boxed_.loops.combine({feeds_.data(), feeds_.data() + feed_count_, symbol_feeds_.data(),
                        symbol_feeds_.data() + symbol_feed_count_, tiles_.data(), tile_stride_,
                        std::ptrdiff_t(layer.inputs) * kFloat32Lanes, std::ptrdiff_t(layer.weights), packed_.data()},
                       {symbols_, middle_.data(), radius_.data(), steepness_.data()}, forms);

  if (layer.gain == 0) return;
  const OutputBounds bounds = bounds_from(0);
  const int* sources = parent.sources.data() + layer.sources;
  const int* past_inputs = std::lower_bound(sources, sources + layer.inputs, kInputs);
  double errors = 0, sizes = 0;
  int seen = 0;
  for (const int* source = past_inputs; source != sources + layer.inputs; ++source) {
    sizes += bounds.size[*source] * bounds.size[*source];
    if (std::exchange(seen, layer_of_[*source]) != layer_of_[*source])
      errors += layer_error_[seen] * layer_error_[seen];
  }
  facts.row_norm = &parent.row_norm[layer.first];
  facts.inputs_begin = feeds_.data();
  facts.inputs_end = feeds_.data() + (past_inputs - sources);
  facts.error_norm = std::sqrt(errors);
  facts.size_norm = roundoff * std::sqrt(sizes);
}

void Folder::classify(const Net& parent, int layer_index, const LayerForms& forms, const LayerFacts& facts) {
  const Layer& layer = parent.layers[layer_index];
  const int first = layer.first, width = layer.width, length = symbols_;
  grow_to(kinds_, forms.stride);
  grow_to(signs_, 5 * forms.stride);
  const auto values = [&](int at) { return signs_.data() + at * forms.stride; };
  const LayerSigns signs = {kinds_.data(), values(0), values(1), values(2), values(3), values(4), bounds_from(first)};
  const LayerTotals totals = boxed_.loops.classify(facts, forms, signs);
  if (totals.overflows) throw std::overflow_error("the network's values overflow float64");
  const bool is_last = first + width == parent.nodes();
  if (is_last) signs.kinds[width - 1] &= LayerSigns::kMayChange;

  // Lists are made without branches, since the kinds follow no pattern.
  grow_to(chosen_rows_, 3 * width + kLanes);
  int *const kept = chosen_rows_.data(), *const frozen = kept + width, *const passed = frozen + width;
  int* turned_on = turned_on_.data() + turned_on_count_;
  int kept_count = 0, frozen_count = 0, passed_count = 0;
  const bool passes_all = width <= kWideLayer;
  for (int row = 0, first_form = forms_; row < width; ++row) {
    const auto is = [kind = signs.kinds[row]](long long wanted) { return int((kind & wanted) != 0); };
    outputs_[first + row] = {place_of_form(first_form + passed_count), length * is(LayerSigns::kLive), -1, 0};
    kept[kept_count] = frozen[frozen_count] = passed[passed_count] = row;
    *turned_on = parent.origin[first + row];
    kept_count += is(LayerSigns::kKept), frozen_count += is(LayerSigns::kFrozen), turned_on += is(LayerSigns::kOn);
    passed_count += passes_all | is(LayerSigns::kLive);
  }
  turned_on_count_ = int(turned_on - turned_on_.data());
  std::fill_n(&layer_of_[first], width, layer_index + 1);

  const auto append = [&](std::vector<Open>& list, int row) {
    list.emplace_back() = {first + row,          layer_index,      signs.share[row],      signs.size[row],
                           forms.steepness[row], forms.error[row], forms.slope_error[row]};
  };
  for (int at = 0; at < frozen_count; ++at) append(frozen_, frozen[at]);
  for (int at = 0; at < kept_count; ++at) {
    const int row = kept[at], node = first + row;
    append(kept_, row);
    outputs_[node].symbol = symbols_;
    outputs_[node].gain = parent.on[node] - parent.off[node];
    add_symbol(signs.top[row] / 2, signs.top[row] / 2, signs.steepest[row]);
  }
  if (is_last) {
    may_hold_surface_ = signs.kinds[width - 1];
    return append(kept_, width - 1);
  }

  grow_to(tiles_, whole_tiles(length) / kTile * tile_stride_);
  std::fill_n(passed + passed_count, kLanes, 0);
  boxed_.loops.pass_on(forms, signs.factor, passes_all ? nullptr : passed, passed_count, length,
                       tiles_.data() + place_of_form(forms_), tile_stride_);
  forms_ += round_to_lanes(passed_count);
  double norm = std::sqrt(totals.error_squares);
  if (layer.gain != 0)
    norm = std::min(norm, totals.largest_factor * layer.gain * facts.error_norm + std::sqrt(totals.fresh_squares));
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
  std::size_t used = 0;
  for (int index = 0; index < int(parent.layers.size()); ++index) {
    const Layer& layer = parent.layers[index];
    // Bounds loosen with depth, so the later layers would add at least their share.
    const double share = double(layer.first) / parent.nodes();
    if (symbols_ - kInputs > std::max<double>(kLeastLimit, share * limit)) return false;
    const int stride = round_to_lanes(layer.width) | (layer.width > 64 ? kLanes : 0);
    blocks_.push_back({used, layer.first, stride, symbols_, layer.width});
    used += std::size_t(whole_tiles(symbols_)) * stride;
    grow_to(rows_, used);
    const LayerForms forms = forms_of(blocks_.back());
    const int first = layer.first;
    LayerFacts facts = {&parent.off[first],
                        &parent.on[first],
                        &parent.error[first],
                        &parent.slope_error[first],
                        2 * sum_roundoff(symbols_),
                        is_tight_,
                        first};
    if (guess_) facts.state = guess_->state.data(), facts.kept = guess_->kept.data();
    combine(parent, index, forms, facts);
    classify(parent, index, forms, facts);
  }
  return true;
}

Folder::Form Folder::frozen_form(int unit) const {
  const Open& open = frozen_[unit];
  const Block& block = blocks_[open.layer];
  return {rows_.data() + block.rows + (open.node - block.first), block.stride, block.length, 2 * open.share - 1};
}

void Folder::bound_frozen(const Symbols& symbols, std::vector<Range>& ranges) {
  ranges.clear();
  for (auto open = frozen_.begin(); open != frozen_.end();) {
    const int layer = open->layer;
    const Block& block = blocks_[layer];
    const LayerForms forms = forms_of(block);
    boxed_.loops.bound_forms({block.length, symbols.middle, symbols.radius, symbols.steepness}, forms);
    for (; open != frozen_.end() && open->layer == layer; ++open) {
      const int row = open->node - block.first;
      ranges.push_back({(2 * open->share - 1) * forms.middle[row], forms.radius[row], forms.steepness[row]});
    }
  }
}

// Weights on later nodes are left unset.
void Folder::copy_weights(Net& child) const {
  for (const Layer& layer : child.layers) {
    const Block& block = blocks_[kept_[layer.first - kInputs].layer];
    const std::ptrdiff_t from_stride = block.stride, to_stride = layer.stride, inputs = layer.inputs;
    for (int node = layer.first; node < layer.first + layer.width; node += 2) {
      const auto column = [&](int at) { return rows_.data() + block.rows + kept_[at - kInputs].node - block.first; };
      const double *one = column(node), *other = column(std::min(node + 1, layer.first + layer.width - 1));
      double* to = child.weights.data() + node;
      for (std::ptrdiff_t input = 0; input < inputs; ++input, to += to_stride) {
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
  child.hash = parent.hash;
  for (int at = 0; at < turned_on_count_; ++at) {
    const int unit = turned_on_[at];
    flip_bit(child.state.data(), unit);
    child.hash = child.hash ^ unit_key(unit);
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
