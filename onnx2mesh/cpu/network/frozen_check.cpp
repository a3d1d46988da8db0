#include "cpu/network/frozen_check.h"

namespace o2m {
namespace {

// A box around the points that is thin along the normal.
struct Slab {
  Slab(const std::vector<Vec3>& points, Vec3 normal) {
    axes[0] = norm1(normal) > 1e-100 ? unit_or_zero(normal) : Vec3{1, 0, 0};
    axes[1] = unit_or_zero(cross(axes[0], std::abs(axes[0].x) < 0.6 ? Vec3{1, 0, 0} : Vec3{0, 1, 0}));
    axes[2] = cross(axes[0], axes[1]);
    for (int axis = 0; axis < 3; ++axis) {
      double low = HUGE_VAL, high = -HUGE_VAL;
      for (const Vec3 point : points) {
        low = std::min(low, dot(point, axes[axis]));
        high = std::max(high, dot(point, axes[axis]));
      }
      middle[axis] = (low + high) / 2;
      radius[axis] = (high - low) / 2;
    }
  }

  double lowest(Vec3 normal) const {
    double value = 0;
    for (int axis = 0; axis < 3; ++axis) {
      const double slope = dot(normal, axes[axis]);
      value += slope * middle[axis] - std::abs(slope) * radius[axis];
    }
    return value;
  }

  Vec3 axes[3];
  double middle[3], radius[3];
};

}  // namespace

void FrozenCheck::start(int units) {
  symbols_ = kInputs + units;
  points_.clear();
  used_ = 0;
  largest_.assign(round_to_lanes(symbols_), 0);
  doubt_.assign(round_to_lanes(symbols_), 0);
}

void FrozenCheck::record(const Vertex& vertex, const Flip* flips, int count, const double* errors) {
  points_.push_back(vertex.point);
  grow_to(amounts_, used_ + count + kInputs + 1);
  Amount* amount = amounts_.data() + used_;
  const double inputs[kInputs] = {vertex.point.x, vertex.point.y, vertex.point.z, 1};
  for (int input = 0; input < kInputs; ++input) *amount++ = {input, inputs[input]};
  doubt_[0] = doubt_[1] = doubt_[2] = std::max(doubt_[0], vertex.radius);
  for (const Flip* flip = flips; flip != flips + count; ++flip) {
    const int symbol = kInputs + flip->unit;
    const Plane plane = {{flip->plane[0], flip->plane[1], flip->plane[2]}, flip->plane[3], errors[flip->unit]};
    const double value = -value_at(plane, vertex.point);
    *amount++ = {symbol, value};
    largest_[symbol] = std::max(largest_[symbol], value);
    doubt_[symbol] = std::max(doubt_[symbol], margin_at(plane, vertex));
  }
  *amount++ = {-1, 0};
  used_ = amount - amounts_.data();
}

// The frozen units that a bound over all the vertices at once cannot clear.
std::vector<const Folder::Frozen*> FrozenCheck::at_risk(const Folder& folder, Vec3 normal) {
  const Slab slab(points_, normal);
  middle_.resize(largest_.size());
  radius_.resize(largest_.size());
  for (std::size_t symbol = 0; symbol < largest_.size(); ++symbol) {
    middle_[symbol] = symbol == 3 ? 1 : largest_[symbol] / 2;
    radius_[symbol] = largest_[symbol] / 2 + doubt_[symbol];
  }
  std::vector<const Folder::Frozen*> risky;
  for (const Folder::Frozen& unit : folder.frozen()) {
    const double* form = folder.form_of(unit);
    const FormRange range = loops_.range(form, unit.length, {middle_.data(), radius_.data(), doubt_.data()});
    const double lowest = slab.lowest({form[0], form[1], form[2]}) + range.middle - range.radius;
    if (!(lowest > unit.error + 0x1p-40 * unit.size)) risky.push_back(&unit);
  }
  return risky;
}

bool FrozenCheck::confirm(const Folder& folder, Vec3 normal, Guess& guess) {
  if (points_.empty()) return true;
  const std::vector<const Folder::Frozen*> risky = at_risk(folder, normal);
  const int stride = round_to_lanes(int(risky.size()));
  assign_zeros(columns_, largest_.size() * stride);
  lowest_.resize(stride);
  for (std::size_t at = 0; at < risky.size(); ++at) {
    const double* form = folder.form_of(*risky[at]);
    for (int symbol = 0; symbol < risky[at]->length; ++symbol)
      columns_[std::size_t(symbol) * stride + at] = form[symbol];
  }
  loops_.lowest(amounts_.data(), amounts_.data() + used_, columns_.data(), stride, lowest_.data());

  bool holds = true;
  for (std::size_t at = 0; at < risky.size(); ++at) {
    const Folder::Frozen& unit = *risky[at];
    const double doubt =
        loops_.range(folder.form_of(unit), unit.length, {doubt_.data(), doubt_.data(), doubt_.data()}).radius;
    if (lowest_[at] > padded(doubt + unit.error + sum_roundoff(symbols_) * unit.size)) continue;
    flip_bit(guess.kept.data(), unit.node);
    holds = false;
  }
  return holds;
}

}  // namespace o2m
