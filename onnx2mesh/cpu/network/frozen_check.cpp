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
  radius_ = longest_ = 0;
  extremes_.assign(symbols_, {0, 0});
}

// For each frozen unit, a floor under its form at all the vertices at once, and how far their errors can move it.
void FrozenCheck::bound_all(const Folder& folder, Vec3 normal) {
  const std::size_t count = folder.frozen().size();
  seen_.clear();
  for (int symbol = 0; symbol < symbols_; ++symbol)
    if (symbol < kInputs || extremes_[symbol].doubt > 0) seen_.push_back(symbol);
  grow_to(forms_, seen_.size() * count);
  grow_to(floors_, count);
  grow_to(doubts_, count);
  double *forms = forms_.data(), *floors = floors_.data(), *doubts = doubts_.data();
  for (std::size_t at = 0; at < seen_.size(); ++at) folder.copy_frozen(seen_[at], forms + at * count);

  const Slab slab(points_, normal);
  for (std::size_t unit = 0; unit < count; ++unit) {
    const Vec3 gradient = {forms[unit], forms[count + unit], forms[2 * count + unit]};
    floors[unit] = slab.lowest(gradient) + forms[3 * count + unit];
    doubts[unit] = norm1(gradient) * radius_;
  }
  for (std::size_t at = kInputs; at < seen_.size(); ++at) {
    const auto [largest, doubt] = extremes_[seen_[at]];
    const double* row = forms + at * count;
    for (std::size_t unit = 0; unit < count; ++unit) {
      floors[unit] += smaller(row[unit], 0) * largest;
      doubts[unit] += std::abs(row[unit]) * doubt;
    }
  }
}

bool FrozenCheck::confirm(const Folder& folder, Vec3 normal, Guess& guess) {
  if (points_.empty()) return true;
  bound_all(folder, normal);
  const std::vector<Folder::Open>& frozen = folder.frozen();
  risky_.clear();
  for (int unit = 0; unit < int(frozen.size()); ++unit)
    if (!(floors_[unit] > 2 * doubts_[unit] + frozen[unit].error + 0x1p-40 * frozen[unit].size)) risky_.push_back(unit);

  if (risky_.empty()) return true;

  // The rest are tested at each vertex in float32, each scaled so that its terms add up to at most 1 in size.
  for (const Vec3 point : points_)
    extremes_[0].value =
        larger(extremes_[0].value, larger(std::abs(point.x), larger(std::abs(point.y), std::abs(point.z))));
  extremes_[1] = extremes_[2] = extremes_[0];
  extremes_[3].value = 1;
  // Below this size a symbol counts as that large, which covers underflow; above it, nothing passes.
  constexpr double kLeast = 0x1p-80, kMost = 0x1p80;
  const int count = int(risky_.size()), stride = round_to_narrow_lanes(count);
  scales_.assign(count, 0);
  bool fits = true;
  for (std::size_t row = 0; row < seen_.size(); ++row) {
    const double largest = larger(extremes_[seen_[row]].value, extremes_[seen_[row]].doubt) + kLeast;
    fits &= largest < kMost;
    for (int at = 0; at < count; ++at) scales_[at] += std::abs(forms_[row * frozen.size() + risky_[at]]) * largest;
  }
  for (double& scale : scales_) scale = 1 / (scale + kSmallestBound);
  grow_to(columns_, std::size_t(symbols_) * stride);
  grow_to(lowest_, stride);
  for (std::size_t row = 0; row < seen_.size(); ++row) {
    float* column = columns_.data() + std::size_t(seen_[row]) * stride;
    for (int at = 0; at < count; ++at) column[at] = float(forms_[row * frozen.size() + risky_[at]] * scales_[at]);
    std::fill(column + count, column + stride, 0.0f);
  }
  loops_.lowest(amounts_.data(), amounts_.data() + used_, columns_.data(), count, stride, lowest_.data());

  bool holds = true;
  for (int at = 0; at < count; ++at) {
    const Folder::Open& unit = frozen[risky_[at]];
    const double error = padded(doubts_[risky_[at]] + unit.error + sum_roundoff(symbols_) * unit.size);
    if (fits && lowest_[at] > error * scales_[at] + (longest_ + 6) * 0x1p-24) continue;
    flip_bit(guess.kept.data(), unit.node);
    holds = false;
  }
  return holds;
}

}  // namespace o2m
