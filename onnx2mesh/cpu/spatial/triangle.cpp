// Each test looks for a plane that parts the two triangles, so a doubt never passes for a gap.
#include "cpu/spatial/triangle.h"

namespace o2m {
namespace {

constexpr double kGap = 1e-10;
constexpr double kFolded = 0.9999;  // the cosine of an angle below one degree

bool parts(Vec3 axis, const Corners& a, const Corners& b) {
  const double a1 = dot(axis, a[1] - a[0]), a2 = dot(axis, a[2] - a[0]);
  const double b0 = dot(axis, b[0] - a[0]), b1 = dot(axis, b[1] - a[0]), b2 = dot(axis, b[2] - a[0]);
  const double gap = larger(smaller(b0, smaller(b1, b2)) - larger(0, larger(a1, a2)),
                            smaller(0, smaller(a1, a2)) - larger(b0, larger(b1, b2)));
  return gap > kGap * norm1(axis);
}

bool are_apart(const Corners& a, const Corners& b) {
  const Vec3 normal_a = normal_of(a), normal_b = normal_of(b);
  const Vec3 edges_a[3] = {a[1] - a[0], a[2] - a[1], a[0] - a[2]}, edges_b[3] = {b[1] - b[0], b[2] - b[1], b[0] - b[2]};
  for (int edge = 0; edge < 3; ++edge)
    if (parts(cross(normal_a, edges_a[edge]), a, b) || parts(cross(normal_b, edges_b[edge]), a, b)) return true;
  if (parts(normal_a, a, b) || parts(normal_b, a, b)) return true;
  for (const Vec3 edge_a : edges_a)
    for (const Vec3 edge_b : edges_b)
      if (parts(cross(edge_a, edge_b), a, b)) return true;
  return false;
}

// Two triangles with one corner in common, each as its two edges from there.
bool wedges_are_apart(const Vec3 (&a)[2], const Vec3 (&b)[2]) {
  const auto both_beyond = [](Vec3 axis, const Vec3(&wedge)[2]) {
    return smaller(dot(axis, wedge[0]), dot(axis, wedge[1])) > kGap * norm1(axis);
  };
  const auto is_beside = [&](const Vec3(&own)[2], const Vec3(&other)[2]) {
    const Vec3 normal = cross(own[0], own[1]);
    return both_beyond(cross(own[0], normal), other) || both_beyond(cross(normal, own[1]), other) ||
           both_beyond(normal, other) || both_beyond(-1 * normal, other);
  };
  if (is_beside(a, b) || is_beside(b, a)) return true;
  for (int i = 0; i < 2; ++i)
    for (int j = 0; j < 2; ++j)
      if (const Vec3 axis = cross(a[i], b[j]); norm1(axis) > kGap * norm1(a[i]))
        for (const double sign : {1, -1})
          if (both_beyond(sign * axis, {a[1 - i], -1 * b[1 - j]})) return true;
  // In one plane and opposite each other, as on a regular grid.
  const Vec3 middle = unit_or_zero(a[0]) + unit_or_zero(a[1]);
  return both_beyond(middle, a) && both_beyond(-1 * middle, b);
}

}  // namespace

bool may_cross(const Triangle& a, const Triangle& b, const Point* points) {
  int shared = 0, in_a = 0, in_b = 0;
  for (int i = 0; i < 3; ++i)
    for (int j = 0; j < 3; ++j) {
      const int same = a[i] == b[j];
      shared += same;
      in_a += same * i;
      in_b += same * j;
    }
  if (shared == 0) return !are_apart(corners_of(a, points), corners_of(b, points));
  if (shared == 1) {
    const auto from_apex = [&](Index vertex) { return points[vertex] - points[a[in_a]]; };
    return !wedges_are_apart({from_apex(a[(in_a + 1) % 3]), from_apex(a[(in_a + 2) % 3])},
                             {from_apex(b[(in_b + 1) % 3]), from_apex(b[(in_b + 2) % 3])});
  }
  if (shared > 2 || in_a == 0 || in_b == 0 || in_a > 3 || in_b > 3) return true;
  const int tip = 3 - in_a;
  const Point& hinge = points[a[(tip + 1) % 3]];
  const Vec3 edge = points[a[(tip + 2) % 3]] - hinge;
  const Vec3 one = cross(edge, points[a[tip]] - hinge), other = cross(edge, points[b[3 - in_b]] - hinge);
  return dot(one, other) > 0 && dot(one, other) > kFolded * length(one) * length(other);
}

}  // namespace o2m
