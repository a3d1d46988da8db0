#include "cpu/exact/network/frozen_check.h"

namespace o2m {
namespace {

// A box around the points that is thin along the normal.
struct Slab {
  Slab(const std::vector<Vec3>& points, Vec3 normal) {
    axes[0] = norm1(normal) > 1e-100 ? unit_or_zero(normal) : Vec3{1, 0, 0};
    const std::array<Vec3, 2> across = axes_across(axes[0]);
    axes[1] = across[0], axes[2] = across[1];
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
  radius_ = longest_ = 0;
  extremes_.assign(symbols_, {0, 0});
}

// Lists the frozen units that a floor under their form, at all the vertices at once, does not clear.
void FrozenCheck::find_risky(Folder& folder, Vec3 normal) {
  halves_.assign(symbols_, 0);
  doubts_.assign(symbols_, radius_);
  doubts_[3] = 0;
  for (int symbol = kInputs; symbol < symbols_; ++symbol)
    halves_[symbol] = extremes_[symbol].value / 2, doubts_[symbol] = extremes_[symbol].doubt;
  // In place of a steepness, each range gets how far the vertices' errors can move the form.
  folder.bound_frozen({symbols_, halves_.data(), halves_.data(), doubts_.data()}, ranges_);

  const Slab slab(points_, normal);
  risky_.clear();
  for (int unit = 0; unit < int(ranges_.size()); ++unit) {
    const Folder::Form form = folder.frozen_form(unit);
    const Folder::Open& open = folder.frozen()[unit];
    const auto [middle, radius, doubt] = ranges_[unit];
    const double floor = slab.lowest({form[0], form[1], form[2]}) + form[3] + middle - radius;
    if (!(floor > 2 * doubt + open.error + 0x1p-40 * open.size)) risky_.push_back(unit);
  }
}

bool FrozenCheck::confirm(Folder& folder, Vec3 normal, Guess& guess) {
  if (points_.empty()) return true;
  find_risky(folder, normal);
  if (risky_.empty()) return true;

  // The rest are tested at each vertex in float32, each scaled so that its terms add up to at most 1 in size.
  for (const Vec3 point : points_)
    extremes_[0].value =
        larger(extremes_[0].value, larger(std::abs(point.x), larger(std::abs(point.y), std::abs(point.z))));
  extremes_[1] = extremes_[2] = extremes_[0];
  extremes_[3].value = 1;
  // Below this size a symbol counts as that large, which covers underflow; above it, nothing passes.
  constexpr double kLeast = 0x1p-80, kMost = 0x1p80;
  const int count = int(risky_.size()), stride = round_to_float32_lanes(count);
  bool fits = true;
  largest_.resize(symbols_);
  for (int symbol = 0; symbol < symbols_; ++symbol) {
    largest_[symbol] = larger(extremes_[symbol].value, extremes_[symbol].doubt) + kLeast;
    fits &= largest_[symbol] < kMost;
  }
  scales_.resize(count);
  grow_to(columns_, std::size_t(symbols_) * stride);
  std::fill_n(columns_.data(), std::size_t(symbols_) * stride, 0.0f);
  grow_to(lowest_, stride);
  for (int at = 0; at < count; ++at) {
    const Folder::Form form = folder.frozen_form(risky_[at]);
    double size = kSmallestBound;
    for (int symbol = 0; symbol < form.length; ++symbol) size += std::abs(form[symbol]) * largest_[symbol];
    const double scale = scales_[at] = 1 / size;
    for (int symbol = 0; symbol < form.length; ++symbol) columns_[symbol * stride + at] = float(form[symbol] * scale);
  }
  loops_.lowest(amounts_.data(), amounts_.data() + used_, columns_.data(), count, stride, lowest_.data());

  bool holds = true;
  for (int at = 0; at < count; ++at) {
    const Folder::Open& unit = folder.frozen()[risky_[at]];
    const double error = padded(ranges_[risky_[at]].steepness + unit.error + sum_roundoff(symbols_) * unit.size);
    if (fits && lowest_[at] > error * scales_[at] + (longest_ + 6) * 0x1p-24) continue;
    flip_bit(guess.kept.data(), unit.node);
    holds = false;
  }
  return holds;
}

}  // namespace o2m
