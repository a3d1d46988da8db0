// The geometry of one cell, shared by the CPU and CUDA back ends.
//
// Guarantee: a polygon that `trace_polygon` returns is the true one. Each corner is verified
// against every plane with its rounding error. When that cannot be done, it returns nothing,
// and the cell is left to the exact predicate.
#pragma once

#include "rounding.h"

namespace o2m {

// `Real` is a number, or a SIMD vector with a lane for each of several cells.
template <class Real>
struct Vector3 {
  Real x, y, z;
};
using Vec3 = Vector3<double>;

template <class Real = double>
O2M_INLINE Real dot(Vector3<Real> a, Vector3<Real> b) {
  return a.x * b.x + a.y * b.y + a.z * b.z;
}
template <class Real = double>
O2M_INLINE Vector3<Real> cross(Vector3<Real> a, Vector3<Real> b) {
  return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}
template <class Real = double>
O2M_INLINE Real norm1(Vector3<Real> a) {
  return magnitude(a.x) + magnitude(a.y) + magnitude(a.z);
}

// normal . u + offset, positive inside the cell, and within `error` of the truth there.
template <class Real>
struct PlaneOf {
  Vector3<Real> normal;
  Real offset;
  Real error;
};
using Plane = PlaneOf<double>;

// The true point is within `radius` of `point` on each axis.
template <class Real>
struct VertexOf {
  Vector3<Real> point;
  Real radius;
};
using Vertex = VertexOf<double>;

constexpr double kUnknownRadius = 1e150;

// Where three planes meet. The radius is unknown unless their determinant is surely positive
// and the point is pinned down to less than `reach`, the half-width of the box.
template <class Real>
O2M_INLINE VertexOf<Real> meet(const PlaneOf<Real>& a, const PlaneOf<Real>& b, const PlaneOf<Real>& c, double reach) {
  const Vector3<Real> bc = cross(b.normal, c.normal), ca = cross(c.normal, a.normal), ab = cross(a.normal, b.normal);
  const Real scale = 1 / dot(a.normal, bc);
  const Vector3<Real> offsets = {-a.offset, -b.offset, -c.offset};
  const Real na = norm1(a.normal), nb = norm1(b.normal), nc = norm1(c.normal);
  const Real radius = 1.125 * (a.error * nb * nc + b.error * na * nc + c.error * na * nb) * scale;
  return {{dot(offsets, {bc.x, ca.x, ab.x}) * scale, dot(offsets, {bc.y, ca.y, ab.y}) * scale,
           dot(offsets, {bc.z, ca.z, ab.z}) * scale},
          ((radius > 0) & (radius < reach / 16)) ? radius : kUnknownRadius - Real{}};
}

O2M_INLINE double value_at(const Plane& plane, Vec3 point) { return dot(plane.normal, point) + plane.offset; }

// A value at the vertex that is further than this from zero has the true sign.
O2M_INLINE double margin_at(const Plane& plane, const Vertex& vertex) {
  return plane.error + norm1(plane.normal) * vertex.radius;
}

// Wall 2 * axis is the lower one and 2 * axis + 1 the upper, at `position` from the box's centre.
O2M_INLINE Plane wall_plane(int wall, double position, double reach) {
  const double inward = wall & 1 ? -1 : 1;
  const int axis = wall >> 1;
  return {{axis == 0 ? inward : 0, axis == 1 ? inward : 0, axis == 2 ? inward : 0},
          -inward * position,
          evaluation_error(2 * reach)};
}

// One pass over all of a cell's planes, the surface among them, from a vertex along an edge.
struct Sweep {
  int unclear;  // planes that are not surely positive at the vertex
  int next;     // of the others, the first that the edge runs into; -1 if none
};

// Walks a cell's polygon counterclockwise, seen from outside the solid, from the corner where
// the edge on plane `in` ends and the edge on plane `out` starts. Calls
// `emit(index, out, vertex)` for each corner; returns their number, or 0 if undecided.
//
// `Cell` has `count` planes, `plane(index)` and `sweep(vertex, direction)`: SIMD lanes on the
// CPU, a warp on the GPU.
template <class Cell, class Emit>
O2M_INLINE int trace_polygon(const Cell& cell, int surface_index, int in, int out, double reach, Emit& emit) {
  const Plane surface = cell.plane(surface_index);
  const int first_in = in, first_out = out;
  Plane behind = cell.plane(in);
  for (int corner = 0; corner < cell.count; ++corner) {
    const Plane ahead = cell.plane(out);
    const Vertex vertex = meet(behind, ahead, surface, reach);
    if (vertex.radius == kUnknownRadius) return 0;
    const Sweep sweep = cell.sweep(vertex, cross(ahead.normal, surface.normal));
    if (sweep.unclear != 3 || sweep.next < 0) return 0;
    emit(corner, out, vertex);
    in = out;
    out = sweep.next;
    behind = ahead;
    if (in == first_in && out == first_out) return corner + 1;
  }
  return 0;
}

}  // namespace o2m
