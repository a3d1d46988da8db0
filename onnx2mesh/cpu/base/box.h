// Points and axis-aligned boxes.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "kernels/geometry.h"

namespace o2m {

using Point = std::array<double, 3>;

inline Vec3 operator-(const Point& a, const Point& b) { return {a[0] - b[0], a[1] - b[1], a[2] - b[2]}; }
inline Point operator+(const Point& a, Vec3 b) { return {a[0] + b.x, a[1] + b.y, a[2] + b.z}; }
inline Vec3 operator+(Vec3 a, Vec3 b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
inline Vec3 operator-(Vec3 a, Vec3 b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
inline Vec3 operator*(double scale, Vec3 a) { return {scale * a.x, scale * a.y, scale * a.z}; }

inline double squared(Vec3 a) { return dot(a, a); }
inline double length(Vec3 a) { return std::sqrt(dot(a, a)); }
inline Vec3 unit_or_zero(Vec3 a) { return squared(a) > 0 ? (1 / length(a)) * a : a; }

// Two unit vectors across a third, with which they are right-handed.
inline std::array<Vec3, 2> axes_across(Vec3 unit) {
  const Vec3 first = unit_or_zero(cross(unit, std::abs(unit.x) < 0.6 ? Vec3{1, 0, 0} : Vec3{0, 1, 0}));
  return {first, cross(unit, first)};
}

struct Box {
  Point low, high;

  static Box empty() { return {{HUGE_VAL, HUGE_VAL, HUGE_VAL}, {-HUGE_VAL, -HUGE_VAL, -HUGE_VAL}}; }
  void include(const Box& other) {
    include(other.low);
    include(other.high);
  }
  void include(const Point& point) {
    for (int axis = 0; axis < 3; ++axis) {
      low[axis] = std::min(low[axis], point[axis]);
      high[axis] = std::max(high[axis], point[axis]);
    }
  }

  static Box around(const Point& a, const Point& b, double margin) {
    Box box;
    for (int axis = 0; axis < 3; ++axis) {
      const double slack = margin + 4 * kRoundoff * std::max(std::abs(a[axis]), std::abs(b[axis]));
      box.low[axis] = std::min(a[axis], b[axis]) - slack;
      box.high[axis] = std::max(a[axis], b[axis]) + slack;
    }
    return box;
  }

  double wall(int index) const { return (index & 1 ? high : low)[index >> 1]; }
  double extent(int axis) const { return high[axis] - low[axis]; }
  double size() const { return extent(longest_axis()); }
  Point center() const { return low + 0.5 * (high - low); }

  int longest_axis() const {
    const int axis = extent(1) > extent(0) ? 1 : 0;
    return extent(2) > extent(axis) ? 2 : axis;
  }

  bool overlaps(const Box& other) const {
    for (int axis = 0; axis < 3; ++axis)
      if (other.high[axis] < low[axis] || other.low[axis] > high[axis]) return false;
    return true;
  }

  bool surrounds(const Box& other) const {
    for (int axis = 0; axis < 3; ++axis)
      if (other.low[axis] <= low[axis] || other.high[axis] >= high[axis]) return false;
    return true;
  }

  Box clipped_to(const Box& other) const {
    Box box;
    for (int axis = 0; axis < 3; ++axis) {
      box.low[axis] = std::max(low[axis], other.low[axis]);
      box.high[axis] = std::min(high[axis], other.high[axis]);
    }
    return box;
  }

  Point clamped(Point point) const {
    for (int axis = 0; axis < 3; ++axis) point[axis] = smaller(larger(point[axis], low[axis]), high[axis]);
    return point;
  }

  // `walls` has a bit for each.
  Point onto_walls(Point point, unsigned walls) const {
    for (; walls; walls &= walls - 1) point[__builtin_ctz(walls) >> 1] = wall(__builtin_ctz(walls));
    return point;
  }

  bool has_volume() const { return extent(0) > 0 && extent(1) > 0 && extent(2) > 0; }

  // Off the middle, because models put their planes at round numbers and ties are slow.
  std::array<Box, 2> halves() const { return halves(longest_axis()); }
  std::array<Box, 2> halves(int axis) const {
    std::array<Box, 2> parts = {*this, *this};
    parts[0].high[axis] = parts[1].low[axis] = low[axis] + 0.49713580246 * extent(axis);
    return parts;
  }

  // A bit for each wall that the point lies on.
  unsigned walls_at(const Point& point) const {
    unsigned walls = 0;
    for (int index = 0; index < 6; ++index) walls |= unsigned(point[index >> 1] == wall(index)) << index;
    return walls;
  }
};

}  // namespace o2m
