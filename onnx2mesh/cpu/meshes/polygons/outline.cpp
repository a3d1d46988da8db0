#include "cpu/meshes/polygons/outline.h"

namespace o2m {

void triangulate_outline(const Job& job, const Index* corners, std::size_t count, const Point* points,
                         std::vector<Triangle>& triangles) {
  Vec3 normal{};
  for (std::size_t at = 2; at < count; ++at)
    normal = normal + normal_of(corners_of({corners[0], corners[at - 1], corners[at]}, points));
  const auto turn = [&](Index a, Index b, Index c) { return dot(normal_of(corners_of({a, b, c}, points)), normal); };
  // Corners in a straight line must not make a triangle by the luck of rounding.
  const double sliver = 1e-11 * dot(normal, normal);
  bool has_fan = true;
  for (std::size_t at = 2; at < count; ++at) has_fan &= turn(corners[0], corners[at - 1], corners[at]) > sliver;
  if (has_fan || count == 3) {
    for (std::size_t at = 2; at < count; ++at) triangles.push_back({corners[0], corners[at - 1], corners[at]});
    return;
  }

  std::vector<Index> ring(corners, corners + count);
  const auto ear_at = [&](std::size_t at) {
    return Triangle{ring[(at + ring.size() - 1) % ring.size()], ring[at], ring[(at + 1) % ring.size()]};
  };
  const auto is_clear = [&](const Triangle& ear, double margin) {
    const auto [a, b, c] = ear;
    return turn(a, b, c) > margin && std::none_of(ring.begin(), ring.end(), [&, a = a, b = b, c = c](Index other) {
             return turn(c, a, other) >= -margin && turn(a, b, other) >= 0 && turn(b, c, other) >= 0 &&
                    points[other] != points[a] && points[other] != points[b] && points[other] != points[c];
           });
  };
  // An outline that crosses itself, or has no area, may have no ear. Then any corner goes, which keeps the edges.
  for (std::size_t at = 0, tries = 0; ring.size() > 2; at %= ring.size()) {
    job.check();
    if (++tries <= 2 * ring.size() && !is_clear(ear_at(at), tries <= ring.size() ? sliver : 0)) {
      ++at;
      continue;
    }
    triangles.push_back(ear_at(at));
    ring.erase(ring.begin() + std::ptrdiff_t(at++));
    tries = 0;
  }
}

}  // namespace o2m
