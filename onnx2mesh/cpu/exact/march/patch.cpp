#include "cpu/exact/march/patch.h"

namespace o2m {

bool Patch::prepare(const Net& source, const Box& box, Folder& folder, const Guess* guess) {
  folder.bound_around_cell(source, box, guess);
  if (!folder.may_hold_surface()) return false;
  folder.build(source, net_);
  units_ = net_.units();
  const int stride = round_to_lanes(units_ + 1 + kWalls);
  assign_zeros(reference_, 4 * stride);
  std::fill_n(reference_.data() + 3 * stride, stride, 1.0);  // the padding is clear of every vertex
  assign_zeros(effects_, std::size_t(units_) * stride);
  assign_zeros(error_, stride);
  assign_zeros(sizes_, stride);
  grow_to(rows_, kPlaneRows * stride);
  grow_to(flips_, units_);
  ids_.resize(stride);
  keys_.resize(units_);
  reference_state_ = state_ = net_.state;
  hash_ = net_.hash;

  const double reach = box.size() / 2;
  const int net_stride = net_.layers[0].stride;
  const auto weights_of = [&](int input) { return net_.weights.data() + std::size_t(input) * net_stride + kInputs; };
  double* inward = rows_.data();  // the sign that makes each plane positive in the reference cell
  for (int plane = 0; plane <= units_; ++plane) {
    inward[plane] = net_.off[kInputs + plane] != 0 ? 1 : -1;
    for (int row = 0; row < 4; ++row) {
      reference_[row * stride + plane] = inward[plane] * weights_of(row)[plane];
      sizes_[plane] += std::abs(weights_of(row)[plane]) * (row < 3 ? reach : 1);
    }
    ids_[plane] = {net_.origin[kInputs + plane], -1, 0};
  }
  auto next_layer = net_.layers.begin();
  for (int plane = 0; plane <= units_; ++plane) {
    const double size = sizes_[plane];
    const double error = padded(error_[plane] + net_.error[kInputs + plane] + sum_roundoff(plane) * size);
    error_[plane] = error + evaluation_error(size);
    if (plane == units_) break;

    // A flipped unit's symbol is minus its reference plane; -2 turns that plane itself around.
    double* effect = effects_.data() + std::size_t(plane) * stride;
    const double* weights = weights_of(kInputs + plane);
    effect[plane] = -2;
    while (next_layer->first <= kInputs + plane) ++next_layer;
    for (int later = next_layer->first - kInputs; later <= units_; ++later) {
      effect[later] = -inward[later] * weights[later];
      sizes_[later] += std::abs(weights[later]) * size;
      error_[later] += std::abs(weights[later]) * error;
    }
    keys_[plane] = unit_key(ids_[plane].rank);
    if (inward[plane] > 0) {
      flip_bit(reference_state_.data(), ids_[plane].rank);
      hash_ = hash_ ^ keys_[plane];
    }
  }
  table_ = {reference_.data(), error_.data(), stride, units_, reach};
  place_walls(box, boxed_.bounds, boxed_.whole.nodes(), table_, error_.data(), ids_.data());
  table_.rows = rows_.data();

  layer_starts_.clear();
  for (const Layer& layer : net_.layers) layer_starts_.push_back(layer.first - kInputs);
  layer_starts_.push_back(units_ + 1);
  float32_error_.resize(stride);
  for (int plane = 0; plane < stride; ++plane) {
    const bool fits = reach < 1e30 && sizes_[plane] < 1e30 * std::min(1.0, reach) && error_[plane] < 1e30;
    float32_error_[plane] = fits ? float(error_[plane] * kFloat32Padding) + kSmallestFloat32 : HUGE_VALF;
  }
  return true;
}

ZobristHash Patch::hash_of(const Word* flips) const {
  ZobristHash hash = hash_;
  for_each_bit(flips, words(), [&](int unit) { hash = hash ^ keys_[unit]; });
  return hash;
}

void Patch::to_state(const Word* flips, Word* state) const {
  std::copy(reference_state_.begin(), reference_state_.end(), state);
  for_each_bit(flips, words(), [&](int unit) { flip_bit(state, ids_[unit].rank); });
}

void Patch::to_flips(const Word* state, Word* flips) const {
  std::fill_n(flips, words(), 0);
  for (int unit = 0; unit < units_; ++unit) {
    const int node = ids_[unit].rank;
    flips[unit >> 6] |= Word(test_bit(state, node) != test_bit(reference_state_.data(), node)) << (unit & 63);
  }
}

const PlaneTable& Patch::select(const Word* flips) {
  Flip* flip = flips_.data();
  for_each_bit(flips, words(), [&](int unit) { flip++->unit = unit; });
  flip_count_ = int(flip - flips_.data());
  boxed_.loops.cell_planes(reference_.data(), effects_.data(), flips_.data(), flip_count_, table_);
  return table_;
}

CellPlanes Patch::select_fully(const Word* flips) {
  to_state(flips, state_.data());
  return {select(flips), ids_.data(), net_.center, state_.data()};
}

}  // namespace o2m
