// Finds a corner of a seed's polygon, by the dual simplex method in the plane of the surface.
//
// The corner is only a proposal, which `trace_polygon` verifies. That there is no polygon is proven.
#pragma once

#include "cuda/device/cell.h"

namespace o2m {

struct Corner {
  bool may_exist;
  int in, out;  // equal if none was found
};

// On the polygon, a, b and c would be at least zero and the surface zero. So would this mix of them, whose normal
// vanishes but for rounding.
O2M_INLINE bool leave_no_room(const Plane& a, const Plane& b, const Plane& c, const Plane& surface, double reach) {
  Plane mix = {};
  const auto add = [&](double share, const Plane& plane) {
    mix = {{fma(share, plane.normal.x, mix.normal.x), fma(share, plane.normal.y, mix.normal.y),
            fma(share, plane.normal.z, mix.normal.z)},
           fma(share, plane.offset, mix.offset),
           fma(magnitude(share), plane.error, mix.error)};
  };
  add(larger(dot(cross(b.normal, c.normal), surface.normal), 0), a);
  add(larger(dot(cross(c.normal, a.normal), surface.normal), 0), b);
  add(larger(dot(cross(a.normal, b.normal), surface.normal), 0), c);
  add(-dot(cross(a.normal, b.normal), c.normal), surface);
  return mix.offset < -(padded(norm1(mix.normal) * reach + 2 * mix.error) + kSmallestBound);
}

// The plane that a point is furthest outside of, or -1.
O2M_INLINE int most_violated(const Float64Cell& cell, Vec3 point, int in, int out) {
  double deepest = 0;
  int found = -1;
  for (int index = lane_index(); index < cell.count; index += kWarp) {
    if (index == in || index == out || index == cell.patch.units) continue;
    const Plane plane = cell.plane_alone(index);
    const double depth = -value_at(plane, point) / norm1(plane.normal);
    if (depth > deepest) deepest = depth, found = index;
  }
  const double most = warp_largest(deepest);
  return __shfl_sync(kAllLanes, found, __ffs(__ballot_sync(kAllLanes, deepest == most)) - 1);
}

O2M_INLINE Corner find_corner(const Float64Cell& cell) {
  constexpr int kMostSteps = 32;
  const double reach = cell.patch.reach;
  const Plane surface = cell.plane(cell.patch.units);
  const Vec3 normal = surface.normal;
  if (magnitude(surface.offset) > padded(norm1(normal) * reach + surface.error)) return {false, 0, 0};
  const auto turn = [&](Vec3 from, Vec3 to) { return dot(cross(from, to), normal); };

  // Starts between the lower walls of the two axes that the surface is most nearly parallel to.
  const double x = magnitude(normal.x), y = magnitude(normal.y), z = magnitude(normal.z);
  const int axis = x >= y && x >= z ? 0 : y >= z ? 1 : 2, first_wall = cell.patch.units + 1;
  const bool is_forward = (axis == 0 ? normal.x : axis == 1 ? normal.y : normal.z) > 0;
  int in = first_wall + (axis + (is_forward ? 1 : 2)) % 3 * 2, out = first_wall + (axis + (is_forward ? 2 : 1)) % 3 * 2;
  const Vec3 goal = {axis == 0 ? 0 : 0.61, axis == 1 ? 0 : 0.83, axis == 2 ? 0 : 1.0};
  Plane behind = cell.plane(in), ahead = cell.plane(out);
  for (int step = 0; step < kMostSteps; ++step) {
    const int next = most_violated(cell, meet(behind, ahead, surface, reach).point, in, out);
    if (next < 0) return {true, in, out};
    const Plane plane = cell.plane(next);
    const bool is_ahead = turn(goal, plane.normal) >= 0;
    if (!((is_ahead ? turn(behind.normal, plane.normal) : turn(plane.normal, ahead.normal)) > 0))
      return {!leave_no_room(behind, ahead, plane, surface, reach), 0, 0};
    if (is_ahead)
      out = next, ahead = plane;
    else
      in = next, behind = plane;
  }
  return {true, 0, 0};
}

}  // namespace o2m
