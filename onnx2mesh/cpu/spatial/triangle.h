// Triangles, and the nearest point on one.
#pragma once

#include <cstdint>

#include "cpu/base/box.h"

namespace o2m {

using Index = std::uint32_t;
using Triangle = std::array<Index, 3>;
using Corners = std::array<Point, 3>;

constexpr Index kNone = ~Index(0);

inline Corners corners_of(const Triangle& triangle, const Point* points) {
  return {points[triangle[0]], points[triangle[1]], points[triangle[2]]};
}

// As long as twice the area.
inline Vec3 normal_of(const Corners& t) { return cross(t[1] - t[0], t[2] - t[0]); }

// A triangle's least height over its longest edge.
inline double plumpness_of(const Corners& t) {
  return length(normal_of(t)) /
         larger(larger(squared(t[1] - t[0]), squared(t[2] - t[1])), larger(squared(t[0] - t[2]), 1e-300));
}

inline Point middle_of(const Corners& t) { return t[0] + (1.0 / 3) * ((t[1] - t[0]) + (t[2] - t[0])); }

// One of a sequence of points that spread evenly over a triangle, by multiples of the plastic number's powers.
inline Point spread_over(const Corners& t, double turn) {
  double u = turn * 0.7548776662, v = turn * 0.5698402910;
  u -= std::floor(u), v -= std::floor(v);
  if (u + v > 1) u = 1 - u, v = 1 - v;
  return t[0] + (u * (t[1] - t[0]) + v * (t[2] - t[0]));
}

// The normal at a corner between these two edges, about as long as the corner's angle is wide.
inline Vec3 corner_normal(Vec3 ahead, Vec3 behind) {
  const double lengths = std::sqrt(squared(ahead) * squared(behind));
  if (!(lengths > 0)) return {};
  return std::sqrt(larger(1 - dot(ahead, behind) / lengths, 0)) * unit_or_zero(cross(ahead, behind));
}

inline Point nearest_on_segment(const Point& point, const Point& from, const Point& to) {
  const Vec3 step = to - from;
  const double along = dot(point - from, step), whole = squared(step);
  return along <= 0 ? from : along >= whole ? to : from + along / whole * step;
}

// The triangle may have no area.
inline Point nearest_on_triangle(const Point& point, const Corners& t) {
  const Vec3 normal = normal_of(t);
  const bool is_flat = !(squared(normal) > 1e-24 * squared(t[1] - t[0]) * squared(t[2] - t[0]));
  Point nearest = point;
  double least = HUGE_VAL;
  for (int edge = 0; edge < 3; ++edge) {
    const Point &from = t[edge], &to = t[edge == 2 ? 0 : edge + 1];
    if (!is_flat && dot(cross(to - from, point - from), normal) >= 0) continue;
    const Point on_edge = nearest_on_segment(point, from, to);
    if (squared(on_edge - point) >= least) continue;
    least = squared(on_edge - point);
    nearest = on_edge;
  }
  return least < HUGE_VAL ? nearest : point + dot(t[0] - point, normal) / squared(normal) * normal;
}

// Whether two triangles meet anywhere but in the corners and the edge that they share by index, or come
// too close to that to tell. Coordinates must be of about unit size.
bool may_cross(const Triangle& a, const Triangle& b, const Point* points);

}  // namespace o2m
