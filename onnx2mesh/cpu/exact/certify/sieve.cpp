#include "cpu/exact/certify/sieve.h"

namespace o2m {
namespace {

// "Up", for the argument of the proof: tilted, because many shapes have level faces.
constexpr Point kUp = {0.4117, 0.5683, 0.7124};

Vec3 scaled_up(const Point& reach) {
  const double largest = std::max({reach[0], reach[1], reach[2]});
  return {kUp[0] * (reach[0] / largest), kUp[1] * (reach[1] / largest), kUp[2] * (reach[2] / largest)};
}

}  // namespace

void Sieve::prepare(const Net& net, const Box& box) {
  const int nodes = net.nodes(), stride = net.layers[0].stride;
  center_ = net.center;
  for (int axis = 0; axis < 3; ++axis)
    reach_[axis] = std::max(box.high[axis] - center_[axis], center_[axis] - box.low[axis]);
  const Vec3 up = scaled_up(reach_);
  const Vec3 level = unit_or_zero(cross(up, {1, 0, 0}));
  directions_ = {level, unit_or_zero(cross(up, level)), unit_or_zero(up)};

  for (auto* values : {&off_, &error_, &slope_error_}) grow_to(*values, nodes);
  grow_to(scales_, nodes);
  grow_to(weights_, std::size_t(nodes) * stride);
  grow_to(scratch_, std::size_t(nodes) * BoxGroup::kScratchRows * BoxGroup::kMost);
  const double roundoff = (nodes + 16) * 0x1p-23, step = std::max({reach_[0], reach_[1], reach_[2]});
  const auto size_of = [&](int node) { return net.size[node] + net.error[node] + kSmallestBound; };
  for (int node = kInputs; node < nodes; ++node) {
    const double scale = scales_[node] = 1 / size_of(node);
    off_[node] = float(net.off[node]);
    error_[node] = float(net.error[node] * scale + 4 * roundoff);
    slope_error_[node] =
        float((net.slope_error[node] + 4 * roundoff * net.steepness[node]) * step * scale) + kSmallestFloat32;
  }
  layer_starts_.clear();
  int input = 0;
  for (const Layer& layer : net.layers) {
    layer_starts_.push_back(layer.first);
    for (; input < layer.first; ++input) {
      const double size = input < 3 ? reach_[input] : input == 3 ? 1 : size_of(input);
      const double *from = net.weights.data() + std::size_t(input) * stride, *scales = scales_.data();
      float* to = weights_.data() + std::size_t(input) * stride;
      for (int node = layer.first; node < nodes; ++node) to[node] = float(from[node] * scales[node] * size);
    }
  }
  layer_starts_.push_back(nodes);
  net_ = {weights_.data(),        stride,         off_.data(), error_.data(), slope_error_.data(), layer_starts_.data(),
          int(net.layers.size()), float(roundoff)};
  group_.scratch = scratch_.data();
}

void Sieve::set_lane(int lane, const Box& part) {
  // A point must be able to move along the direction without leaving the bounds.
  std::array<Vec3, 3> directions = directions_;
  for (int axis = 0, walls = 0; axis < 3; ++axis) {
    const double low = (part.low[axis] - center_[axis]) / reach_[axis],
                 high = (part.high[axis] - center_[axis]) / reach_[axis];
    group_.center[axis][lane] = float((low + high) / 2);
    group_.radius[axis][lane] = float((high - low) / 2 + 0x1p-22);
    if (part.low[axis] != boxed_.bounds.low[axis] && part.high[axis] != boxed_.bounds.high[axis]) continue;
    directions = {};
    if (!walls++)
      directions[0] = unit_or_zero(cross(scaled_up(reach_), {double(axis == 0), double(axis == 1), double(axis == 2)}));
  }
  for (int which = 0; which < 3; ++which)
    for (int axis = 0; axis < 3; ++axis)
      group_.directions[which][axis][lane] = float((Point{} + directions[which])[axis]);
}

void Sieve::sift(std::vector<Part>& parts) {
  const int lanes = boxed_.loops.group_size, count = int(parts.size());
  int left = 0;
  for (int first = 0; first < count; first += lanes) {
    const int used = std::min(lanes, count - first);
    for (int lane = 0; lane < lanes; ++lane) set_lane(lane, parts[first + std::min(lane, used - 1)].box);
    boxed_.loops.sift_boxes(net_, group_);
    for (int lane = 0; lane < used; ++lane)
      if (!group_.is_dropped[lane])
        parts[left++] = {parts[first + lane].box, group_.units[lane], parts[first + lane].origin};
  }
  parts.resize(left);
}

}  // namespace o2m
