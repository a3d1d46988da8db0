#include "cpu/exact/network/guess.h"

namespace o2m {
namespace {

// With more weights than the cache holds, a fine guess costs more than the leaves that a coarse one sends round again.
constexpr std::size_t kMostWeightsForFineGuess = 1 << 19;

}  // namespace

int Guess::count() const {
  int total = 0;
  for (const Word word : kept) total += __builtin_popcountll(word);
  return total;
}

void Guess::include(const Word* other) {
  int missed = 0;
  for (std::size_t word = 0; word < kept.size(); ++word) {
    missed += __builtin_popcountll((state[word] ^ other[word]) & ~kept[word]);
    kept[word] |= state[word] ^ other[word];
  }
  // Then it is on a part of the surface that the lattice did not show.
  if (missed > 1)
    for (std::size_t word = 0; word < kept.size(); ++word) kept[word] |= in_box[word];
}

Guesser::Guesser(const BoxedNet& boxed)
    : whole_(boxed.whole),
      recipe_(whole_.weights.size() > kMostWeightsForFineGuess ? kCoarse : kFine),
      lattice_(boxed),
      surface_(boxed) {}

void Guesser::sample_lattice(const Box& box) {
  const int side = recipe_.side;
  points_.clear();
  const Vec3 step = (1.0 / (side - 1)) * (box.high - box.low);
  for (int x = 0; x < side; ++x)
    for (int y = 0; y < side; ++y)
      for (int z = 0; z < side; ++z) points_.push_back(box.low + Vec3{x * step.x, y * step.y, z * step.z});
  const int count = int(points_.size()), nodes = whole_.nodes();
  lattice_.evaluate(points_.data(), count);

  crossings_.clear();
  box_low_.assign(nodes, HUGE_VALF);
  box_high_.assign(nodes, -HUGE_VALF);
  const auto is_outside = [&](int point) { return lattice_.values(point)[whole_.field()] > 0; };
  for (int point = 0; point < count; ++point) {
    for (const int along : {1, side, side * side})
      if (point / along % side && is_outside(point) != is_outside(point - along))
        crossings_.push_back({point - along, point});
    const float* values = lattice_.values(point);
    for (int node = kInputs; node < nodes; ++node) {
      box_low_[node] = std::min(box_low_[node], values[node]);
      box_high_[node] = std::max(box_high_[node], values[node]);
    }
  }
}

// Probes each crossing where the field would be zero if it were linear, and then their mean.
void Guesser::sample_surface() {
  const int field = whole_.field();
  const auto root = [field](const float* from, const float* to) {
    const float fraction = from[field] / (from[field] - to[field]);
    return fraction >= 0 && fraction <= 1 ? fraction : 0.5f;
  };
  probes_.clear();
  Vec3 sum{};
  for (const auto [from, to] : crossings_) {
    probes_.push_back(points_[from] + root(lattice_.values(from), lattice_.values(to)) * (points_[to] - points_[from]));
    sum = sum + (probes_.back() - points_[0]);
  }
  probes_.push_back(points_[0] +
                    (crossings_.empty() ? 0.5 * (points_.back() - points_[0]) : (1.0 / crossings_.size()) * sum));
  surface_.evaluate(probes_.data(), int(probes_.size()));

  low_.assign(field, HUGE_VALF);
  high_.assign(field, -HUGE_VALF);
  step_.assign(field, 0);
  for (std::size_t at = 0; at < crossings_.size(); ++at) {
    const float *probe = surface_.values(int(at)), *near = lattice_.values(crossings_[at].from),
                *far = lattice_.values(crossings_[at].to);
    if ((probe[field] > 0) == (far[field] > 0)) std::swap(near, far);
    const float fraction = root(probe, far);
    float* __restrict low = low_.data(), * __restrict high = high_.data(), * __restrict step = step_.data();
    for (int node = kInputs; node < field; ++node) {
      const float value = probe[node] + fraction * (far[node] - probe[node]);
      low[node] = std::min(low[node], value);
      high[node] = std::max(high[node], value);
      step[node] = std::max(step[node], std::abs(far[node] - near[node]));
    }
  }
}

void Guesser::guess(const Box& box, Guess& guess) {
  sample_lattice(box);
  sample_surface();
  for (auto* bits : {&guess.state, &guess.kept, &guess.in_box}) bits->assign(whole_.state.size(), 0);
  const float* middle = surface_.values(int(crossings_.size()));
  for (int node = kInputs; node < whole_.field(); ++node) {
    const float margin = recipe_.along * (high_[node] - low_[node]) + recipe_.across * step_[node];
    const float box_margin = recipe_.along * (box_high_[node] - box_low_[node]);
    const bool in_box = (box_low_[node] <= box_margin) & (box_high_[node] >= -box_margin);
    const bool is_near = crossings_.empty() ? in_box : (low_[node] <= margin) & (high_[node] >= -margin);
    const bool is_on = (is_near | crossings_.empty()) ? middle[node] > 0 : low_[node] > 0;
    const Word bit = Word(whole_.is_unit(node)) << (node & 63);
    guess.state[node >> 6] |= is_on ? bit : 0;
    guess.kept[node >> 6] |= is_near ? bit : 0;
    guess.in_box[node >> 6] |= in_box ? bit : 0;
  }
}

}  // namespace o2m
