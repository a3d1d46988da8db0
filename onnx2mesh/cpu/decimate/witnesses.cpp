#include "cpu/decimate/witnesses.h"

#include <cstring>

namespace o2m {

using Floats = float __attribute__((vector_size(16)));

void WitnessCheck::add_face(Index index, const Corners& t) {
  const Vec3 normal = unit_or_zero(normal_of(t));
  const Vec3 axes[4] = {normal, cross(normal, t[1] - t[0]), cross(normal, t[2] - t[1]), cross(normal, t[0] - t[2])};
  Face& face = faces_.emplace_back();
  face.corners = t, face.index = index;
  for (int plane = 0; plane < 4; ++plane) {
    const Vec3 axis = axes[plane];
    face.planes[0][plane] = float(axis.x), face.planes[1][plane] = float(axis.y), face.planes[2][plane] = float(axis.z);
    face.planes[3][plane] = float(-dot(axis, t[std::max(plane - 1, 0)] - Point{}));
  }
}

// A face that the witness lies closely over or, failing that, one that it is close beside; or -1.
inline int WitnessCheck::home_for(const WitnessLists::Entry& witness, int likeliest) const {
  const int count = int(faces_.size());
  const auto sides_of = [&](int at) {
    Floats rows[4];
    std::memcpy(rows, faces_[at].planes, sizeof rows);
    return rows[0] * witness.place[0] + rows[1] * witness.place[1] + (rows[2] * witness.place[2] + rows[3]);
  };
  for (int tried = 0, at = likeliest; tried < count; ++tried, at = at + 1 == count ? 0 : at + 1)
    if (const Floats sides = sides_of(at);
        (std::min(sides[1], std::min(sides[2], sides[3])) > 0) & (sides[0] * sides[0] <= witness.allowed))
      return at;
  const Point point = {witness.place[0], witness.place[1], witness.place[2]};
  for (int tried = 0, at = likeliest; tried < count; ++tried, at = at + 1 == count ? 0 : at + 1)
    if (const float height = sides_of(at)[0];
        height * height <= witness.allowed &&
        squared(point - nearest_on_triangle(point, faces_[at].corners)) <= witness.allowed)
      return at;
  return -1;
}

bool WitnessCheck::finds_homes(const WitnessLists& lists) {
  moves_.clear();
  const auto place_all = [&](Index face, int likeliest) {
    for (Index at = lists.first[face]; at != kNone; at = lists.entries[at].next) {
      const int home = home_for(lists.entries[at], likeliest);
      if (home < 0) return false;
      moves_.push_back({at, faces_[home].index});
    }
    return true;
  };
  for (const Index face : gone_)
    if (!place_all(face, 0)) return false;
  for (std::size_t at = 0; at < faces_.size(); ++at)
    if (!place_all(faces_[at].index, int(at))) return false;
  return true;
}

void WitnessCheck::move_witnesses(WitnessLists& lists) const {
  for (const Index face : gone_) lists.first[face] = kNone;
  for (const Face& face : faces_) lists.first[face.index] = kNone;
  for (const auto& [witness, face] : moves_) lists.entries[witness].next = std::exchange(lists.first[face], witness);
}

}  // namespace o2m
