#include "cpu/network/evaluate.h"

namespace o2m {
namespace {

// Keeping a unit makes every cell dearer; missing one means marching the box again.
constexpr double kBoxMargin = 1.25;
constexpr double kBendMargin = 0.45;

}  // namespace

int Guess::count() const {
  int total = 0;
  for (const Word word : kept) total += __builtin_popcountll(word);
  return total;
}

Evaluator::Evaluator(const Problem& problem)
    : whole_(problem.whole),
      loops_(problem.loops),
      stride_(round_to_lanes(whole_.nodes()) + kLanes),
      terms_(whole_.nodes()) {
  assign_zeros(rows_, 4 * stride_);
  for (int axis = 0; axis < 3; ++axis) rows_[(axis + 1) * stride_ + axis] = 1;
  rows_[3] = 1;
}

void Evaluator::run(const Point& point, int rows) {
  std::copy(point.begin(), point.end(), rows_.begin());
  for (const Layer& layer : whole_.layers) {
    const LayerView view = {whole_.row(layer, 0), layer.stride, &whole_.sources[layer.sources],
                            layer.inputs,         layer.first,  layer.width};
    (rows == 1 ? loops_.forward_values : loops_.forward_planes)(view, whole_.off.data(), whole_.on.data(),
                                                                terms_.data(), rows_.data(), stride_);
  }
}

double Evaluator::evaluate(const Point& point) {
  run(point, 1);
  return value(whole_.field());
}

void Evaluator::state(Word* bits) const {
  std::fill_n(bits, whole_.state.size(), 0);
  for (int node = kInputs; node < whole_.field(); ++node)
    bits[node >> 6] |= Word((value(node) > 0) & whole_.is_unit(node)) << (node & 63);
}

void Evaluator::guess(const Box& box, Guess& guess) {
  const int field = whole_.field();
  const Point center = box.center();
  const Vec3 half = 0.5 * (box.high - box.low);
  const auto span = [&](Vec3 normal) { return norm1({normal.x * half.x, normal.y * half.y, normal.z * half.z}); };
  const auto inverse_square = [](Vec3 normal) { return dot(normal, normal) > 1e-200 ? 1 / dot(normal, normal) : 0; };

  run(center, 4);
  const Vec3 step = -value(field) * inverse_square(gradient(field)) * gradient(field);
  const Vec3 offset = {std::clamp(step.x, -half.x, half.x), std::clamp(step.y, -half.y, half.y),
                       std::clamp(step.z, -half.z, half.z)};
  run(center + offset, 4);

  guess.state.resize(whole_.state.size());
  guess.kept.assign(whole_.state.size(), 0);
  state(guess.state.data());
  const Vec3 up = gradient(field);
  const double scale = inverse_square(up), height = value(field) - dot(up, offset);
  for (int node = kInputs; node < field; ++node) {
    const Vec3 normal = gradient(node);
    const double middle = value(node) - dot(normal, offset), across_box = span(normal);
    if (std::abs(middle) > kBoxMargin * across_box || !whole_.is_unit(node)) continue;
    // On the tangent plane, a unit's plane is this much less the field's.
    const double lean = dot(normal, up) * scale;
    const double across_surface = span({normal.x - lean * up.x, normal.y - lean * up.y, normal.z - lean * up.z});
    if (std::abs(middle - lean * height) <= across_surface + kBendMargin * across_box)
      flip_bit(guess.kept.data(), node);
  }
}

}  // namespace o2m
