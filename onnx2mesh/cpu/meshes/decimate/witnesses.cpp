#include "cpu/meshes/decimate/witnesses.h"

namespace o2m {
namespace {

using Floats = float __attribute__((vector_size(16)));
using Ints = int __attribute__((vector_size(16)));
using Vectors = std::array<Floats, 3>;

Floats least(Floats a, Floats b) { return a < b ? a : b; }
Floats root_of(Floats a) { return Floats{std::sqrt(a[0]), std::sqrt(a[1]), std::sqrt(a[2]), std::sqrt(a[3])}; }
Floats dot(const Vectors& a, const Vectors& b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }
Vectors minus(const Vectors& a, const Vectors& b) { return {a[0] - b[0], a[1] - b[1], a[2] - b[2]}; }
Vectors cross(const Vectors& a, const Vectors& b) {
  return {a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]};
}
Vectors unit(const Vectors& a) {
  const Floats scale = 1 / root_of(dot(a, a));
  return {scale * a[0], scale * a[1], scale * a[2]};
}

}  // namespace

void WitnessCheck::Group::prepare() {
  const Vectors first = minus(corners[1], corners[0]), second = minus(corners[2], corners[0]);
  axes[0] = unit(first);
  // In this order they are square to each other, even where a needle's normal is mere rounding.
  axes[1] = unit(cross(cross(axes[0], second), axes[0]));
  axes[2] = cross(axes[0], axes[1]);
  const Floats flat[3][2] = {{}, {dot(first, axes[0])}, {dot(second, axes[0]), dot(second, axes[1])}};
  for (int edge = 0; edge < 3; ++edge) {
    const Floats *from = flat[edge], *to = flat[(edge + 1) % 3], x = to[0] - from[0], y = to[1] - from[1];
    const Floats span = root_of(x * x + y * y), scale = 1 / span;
    edges[edge] = {{from[0] + x / 2, from[1] + y / 2}, {scale * x, scale * y}, span / 2};
  }
}

// NaN for a face that has no area.
inline Floats WitnessCheck::Group::squared_distances(const float* point) const {
  const Vectors offset = {point[0] - corners[0][0], point[1] - corners[0][1], point[2] - corners[0][2]};
  const Floats x = dot(offset, axes[0]), y = dot(offset, axes[1]), height = dot(offset, axes[2]);
  Floats inward = y, beside = Floats{} + HUGE_VALF;
  for (int edge = 0; edge < 3; ++edge) {
    const auto& [middle, direction, half_length] = edges[edge];
    const Floats along = edge ? (x - middle[0]) * direction[0] + (y - middle[1]) * direction[1] : x - middle[0];
    const Floats across = edge ? (y - middle[1]) * direction[0] - (x - middle[0]) * direction[1] : y;
    const Floats past = least(half_length - Floats(Ints(along) & 0x7fffffff), Floats{});
    inward = least(inward, across);
    beside = least(beside, across * across + past * past);
  }
  return height * height + (inward > 0 ? Floats{} : beside);
}

void WitnessCheck::add_face(Index index, const Corners& t) {
  const std::size_t group = faces_.size() / 4, lane = faces_.size() % 4;
  grow_to(groups_, group + 1);
  faces_.push_back(index);
  for (int corner = 0; corner < 3; ++corner)
    for (int axis = 0; axis < 3; ++axis) groups_[group].corners[corner][axis][lane] = float(t[corner][axis]);
}

bool WitnessCheck::finds_homes(const WitnessLists& lists, float leeway) {
  const int count = int(faces_.size());
  for (int first = 0; first < count; first += 4) groups_[first / 4].prepare();
  moves_.clear();
  const auto place_all = [&](Index face) {
    for (Index at = lists.first[face]; at != kNone; at = lists.entries[at].next) {
      const WitnessLists::Entry& witness = lists.entries[at];
      Floats nearest = Floats{} + HUGE_VALF;
      Ints homes{}, lanes = {0, 1, 2, 3};
      const auto keep_nearer = [&](Floats distances, Ints others, Ints is_nearer) {
        nearest = is_nearer ? distances : nearest, homes = is_nearer ? others : homes;
      };
      for (int first = 0; first < count; first += 4, lanes += 4) {
        const Floats distances = groups_[first / 4].squared_distances(witness.place);
        keep_nearer(distances, lanes, (distances < nearest) & (lanes < count));
      }
      Floats rivals = __builtin_shufflevector(nearest, nearest, 2, 3, 0, 1);
      keep_nearer(rivals, __builtin_shufflevector(homes, homes, 2, 3, 0, 1), rivals < nearest);
      rivals = __builtin_shufflevector(nearest, nearest, 1, 0, 3, 2);
      keep_nearer(rivals, __builtin_shufflevector(homes, homes, 1, 0, 3, 2), rivals < nearest);
      if (!(nearest[0] <= leeway * witness.allowed)) return false;
      moves_.push_back({at, faces_[homes[0]]});
    }
    return true;
  };
  return std::all_of(gone_.begin(), gone_.end(), place_all) && std::all_of(faces_.begin(), faces_.end(), place_all);
}

void WitnessCheck::move_witnesses(WitnessLists& lists) const {
  for (const Index face : gone_) lists.first[face] = kNone;
  for (const Index face : faces_) lists.first[face] = kNone;
  for (const auto& [witness, face] : moves_) lists.entries[witness].next = std::exchange(lists.first[face], witness);
}

}  // namespace o2m
