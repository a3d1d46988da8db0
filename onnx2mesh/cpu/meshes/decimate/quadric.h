// A weighted sum of squared distances from planes, after Garland and Heckbert's "Surface Simplification Using Quadric
// Error Metrics" (1997).
#pragma once

#include "cpu/base/box.h"

namespace o2m {

struct Quadric {
  // `normal` has unit length.
  static Quadric of_plane(const Point& point, Vec3 normal, double weight) {
    const Vec3 scaled = weight * normal;
    const double offset = -dot(normal, point - Point{});
    return {{scaled.x * normal.x, scaled.y * normal.y, scaled.z * normal.z},
            {scaled.y * normal.z, scaled.z * normal.x, scaled.x * normal.y},
            offset * scaled,
            weight * offset * offset};
  }

  Quadric operator+(const Quadric& other) const {
    return {diagonal + other.diagonal, mixed + other.mixed, linear + other.linear, constant + other.constant};
  }
  Quadric operator-(const Quadric& other) const {
    return {diagonal - other.diagonal, mixed - other.mixed, linear - other.linear, constant - other.constant};
  }

  double weight() const { return diagonal.x + diagonal.y + diagonal.z; }

  double at(const Point& point) const {
    const Vec3 p = point - Point{};
    return dot(half_gradient(p) + linear, p) + constant;
  }

  // The lowest point, held gently to `near` in the directions that the planes leave free.
  Point lowest(const Point& near) const {
    const double pull = 1e-5 * weight();
    const Vec3 x = {diagonal.x + pull, mixed.z, mixed.y}, y = {mixed.z, diagonal.y + pull, mixed.x},
               z = {mixed.y, mixed.x, diagonal.z + pull};
    const Vec3 slope = half_gradient(near - Point{}), yz = cross(y, z);
    const double determinant = dot(x, yz);
    if (!(determinant > 0)) return near;
    return near + (-1 / determinant) * Vec3{dot(yz, slope), dot(cross(z, x), slope), dot(cross(x, y), slope)};
  }

  Vec3 diagonal, mixed, linear;  // `mixed` is yz, zx and xy
  double constant;

 private:
  Vec3 half_gradient(Vec3 p) const {
    return linear + Vec3{diagonal.x * p.x + mixed.z * p.y + mixed.y * p.z,
                         mixed.z * p.x + diagonal.y * p.y + mixed.x * p.z,
                         mixed.y * p.x + mixed.x * p.y + diagonal.z * p.z};
  }
};

}  // namespace o2m
