#include "patch.h"

namespace o2m {
namespace {

template <class Visit>
void for_each_bit(const Word* bits, int words, const Visit& visit) {
  for (int word = 0; word < words; ++word)
    for (Word rest = bits[word]; rest; rest &= rest - 1) visit(64 * word + __builtin_ctzll(rest));
}

// The part of the segment in the box, as fractions of its length; empty if first > second.
std::pair<double, double> span_within(const Segment& segment, const Box& box) {
  double enter = 0, leave = 1;
  for (int axis = 0; axis < 3; ++axis) {
    const double step = segment.to[axis] - segment.from[axis];
    if (step == 0) continue;
    const double low = (box.low[axis] - segment.from[axis]) / step, high = (box.high[axis] - segment.from[axis]) / step;
    enter = std::max(enter, std::min(low, high));
    leave = std::min(leave, std::max(low, high));
  }
  return {enter, leave};
}

}  // namespace

bool Patch::prepare(const Net& source, const Box& box, Folder& folder) {
  folder.bound(source, box, Basis::kCentral, Folder::kNoLimit);
  if (!folder.may_hold_surface()) return false;
  folder.build(source, net_);
  box_ = box;
  units_ = net_.units();
  const int stride = round_to_lanes(units_ + 1 + kWalls);
  central_.assign(4 * stride, 0.0);
  std::fill_n(central_.begin() + 3 * stride, stride, 1.0);  // the padding is clear of every vertex
  effects_.assign(std::size_t(units_) * stride, 0.0);
  error_.assign(stride, 0.0);
  sizes_.assign(stride, 0.0);
  rows_.resize(4 * stride);
  ids_.resize(stride);
  keys_.resize(units_);
  central_state_ = state_ = net_.state;
  name_ = net_.name;

  const double reach = box.size() / 2;
  const int net_stride = net_.layers[0].stride;
  const auto weights_of = [&](int input) { return net_.weights.data() + std::size_t(input) * net_stride + kInputs; };
  double* inward = rows_.data();  // the sign that makes each plane positive in the central cell
  for (int plane = 0; plane <= units_; ++plane) {
    inward[plane] = net_.off[kInputs + plane] != 0 ? 1 : -1;
    for (int row = 0; row < 4; ++row) {
      central_[row * stride + plane] = inward[plane] * weights_of(row)[plane];
      sizes_[plane] += std::abs(weights_of(row)[plane]) * (row < 3 ? reach : 1);
    }
    ids_[plane] = {net_.origin[kInputs + plane], -1, 0};
  }
  for (int plane = 0; plane <= units_; ++plane) {
    const double size = sizes_[plane];
    const double error = padded(error_[plane] + net_.error[kInputs + plane] + sum_roundoff(plane) * size);
    error_[plane] = error + evaluation_error(size);
    if (plane == units_) break;

    // A flipped unit's symbol is minus its central plane; -2 turns that plane itself around.
    double* effect = effects_.data() + std::size_t(plane) * stride;
    const double* weights = weights_of(kInputs + plane);
    effect[plane] = -2;
    for (int later = plane + 1; later <= units_; ++later) {
      effect[later] = -inward[later] * weights[later];
      sizes_[later] += std::abs(weights[later]) * size;
      error_[later] += std::abs(weights[later]) * error;
    }
    keys_[plane] = unit_key(ids_[plane].rank);
    if (inward[plane] > 0) {
      flip_bit(central_state_.data(), ids_[plane].rank);
      name_ = name_ ^ keys_[plane];
    }
  }
  table_ = {central_.data(), error_.data(), stride, units_, reach};
  place_walls(box, problem_.bounds, problem_.whole.nodes(), table_, error_.data(), ids_.data());
  table_.rows = rows_.data();
  return true;
}

Name Patch::name_of(const Word* flips) const {
  Name name = name_;
  for_each_bit(flips, words(), [&](int unit) { name = name ^ keys_[unit]; });
  return name;
}

void Patch::to_state(const Word* flips, Word* state) const {
  std::copy(central_state_.begin(), central_state_.end(), state);
  for_each_bit(flips, words(), [&](int unit) { flip_bit(state, ids_[unit].rank); });
}

void Patch::to_flips(const Word* state, Word* flips) const {
  std::fill_n(flips, words(), 0);
  for (int unit = 0; unit < units_; ++unit) {
    const int node = ids_[unit].rank;
    flips[unit >> 6] |= Word(test_bit(state, node) != test_bit(central_state_.data(), node)) << (unit & 63);
  }
}

const PlaneTable& Patch::select(const Word* flips) {
  problem_.loops.cell_planes(central_.data(), effects_.data(), flips, words(), table_);
  return table_;
}

CellPlanes Patch::select_fully(const Word* flips) {
  to_state(flips, state_.data());
  return {select(flips), ids_.data(), net_.center, state_.data()};
}

bool Patch::find_crossing(const Segment& segment, Point& point, Word* flips) {
  auto [near, far] = span_within(segment, box_);
  if (near > far) return false;
  // Aim just outside the surface: inside, the field may be zero all over.
  const double tolerance = 2 * error_[units_];
  const auto excess_at = [&](double fraction) {
    point = segment.from + fraction * (segment.to - segment.from);
    std::fill_n(flips, words(), 0);
    problem_.loops.point_values(central_.data(), effects_.data(), units_, table_.stride, point - net_.center,
                                rows_.data(), flips);
    return rows_[units_] - 2 * tolerance;
  };
  double near_value = excess_at(near), far_value = excess_at(far);
  if ((near_value > 0) == (far_value > 0)) return false;
  for (int step = 0; step < 120; ++step) {
    const double fraction = near + (far - near) * (step % 3 == 2 ? 0.5 : near_value / (near_value - far_value));
    const double value = excess_at(fraction);
    if (std::abs(value) <= tolerance) break;
    const bool replaces_near = (value > 0) == (near_value > 0);
    (replaces_near ? near : far) = fraction;
    (replaces_near ? near_value : far_value) = value;
  }
  return true;
}

void for_each_surface_cell(Patch& patch, Exact& exact, const Job& job, const std::function<void(const Word*)>& found) {
  struct Branch {
    Polyhedron shape;
    std::vector<Word> flips;
    int unit;  // the first that has not cut the shape yet
  };
  std::vector<Branch> branches(1, {{}, std::vector<Word>(patch.words()), 0});
  branches[0].shape.reset_to_box(patch.select_fully(branches[0].flips.data()));
  Polyhedron before;
  while (!branches.empty()) {
    job.check();
    Branch branch = std::move(branches.back());
    branches.pop_back();
    const CellPlanes cell = patch.select_fully(branch.flips.data());
    for (int unit = branch.unit; unit < patch.units() && !branch.shape.tips().empty(); ++unit) {
      before = branch.shape;
      const bool split = branch.shape.cut(cell, unit, exact);
      if (test_bit(branch.flips.data(), unit) || !(split || branch.shape.tips().empty())) continue;
      branches.push_back({before, branch.flips, unit});
      flip_bit(branches.back().flips.data(), unit);
    }
    if (branch.shape.cut(cell, patch.units(), exact)) found(branch.flips.data());
  }
}

}  // namespace o2m
