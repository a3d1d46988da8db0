#include "cpu/exact/predicates/polyhedron.h"

#include <stdexcept>

namespace o2m {
namespace {

Plane inward_plane(const CellPlanes& cell, int index) {
  const Plane plane = cell.plane(index);
  return index == cell.table.surface ? Plane{-1 * plane.normal, -plane.offset, plane.error} : plane;
}

bool has_pair(const std::array<int, 3>& planes, int a, int b) {
  return (planes[0] == a && planes[1] == b) || (planes[1] == a && planes[2] == b) || (planes[2] == a && planes[0] == b);
}

}  // namespace

void place_walls(const Box& box, const Box& bounds, int whole_nodes, const PlaneTable& table, double* error,
                 PlaneId* ids) {
  const Point center = box.center();
  for (int wall = 0; wall < kWalls; ++wall) {
    const int at = table.surface + 1 + wall;
    const Plane plane = wall_plane(wall, box.wall(wall) - center[wall >> 1], table.reach);
    const double values[4] = {plane.normal.x, plane.normal.y, plane.normal.z, plane.offset};
    for (int row = 0; row < 4; ++row) table.rows[row * table.stride + at] = values[row];
    error[at] = plane.error;
    ids[at] = {box.wall(wall) == bounds.wall(wall) ? whole_nodes + wall : -1 - (wall >> 1), wall, box.wall(wall)};
  }
}

void Polyhedron::reset_to_box(const CellPlanes& cell) {
  tips_.clear();
  for (int corner = 0; corner < 8; ++corner) {
    std::array<int, 3> planes;
    for (int axis = 0; axis < 3; ++axis) planes[axis] = cell.first_wall() + 2 * axis + (corner >> axis & 1);
    if (__builtin_parity(corner)) std::swap(planes[0], planes[1]);
    tips_.push_back(
        {planes, meet(cell.plane(planes[0]), cell.plane(planes[1]), cell.plane(planes[2]), cell.table.reach)});
  }
}

bool Polyhedron::cut(const CellPlanes& cell, int index, Exact& exact) {
  const Plane plane = inward_plane(cell, index);
  removed_.clear();
  for (std::size_t at = 0; at < tips_.size();) {
    const Tip& tip = tips_[at];
    const double value = value_at(plane, tip.vertex.point);
    bool kept = value > 0;
    if (tip.vertex.radius == kUnknownRadius || !(std::abs(value) > margin_at(plane, tip.vertex))) {
      exact.set_state(cell.state);
      kept = exact.side(cell.ids[tip.planes[0]], cell.ids[tip.planes[1]], cell.ids[tip.planes[2]], cell.ids[index]) > 0;
    }
    if (kept) {
      ++at;
      continue;
    }
    removed_.push_back(tip.planes);
    tips_[at] = tips_.back();
    tips_.pop_back();
  }
  if (tips_.empty() || removed_.empty()) return false;

  // Each edge is listed once in each direction, by its two ends. A new tip lies where one end went.
  for (const auto& planes : removed_) {
    for (int edge = 0; edge < 3; ++edge) {
      const int a = planes[edge], b = planes[(edge + 1) % 3];
      if (std::none_of(removed_.begin(), removed_.end(), [&](const auto& other) { return has_pair(other, b, a); }))
        tips_.push_back({{a, b, index}, meet(cell.plane(a), cell.plane(b), plane, cell.table.reach)});
    }
  }
  return true;
}

std::vector<int> polygon_planes(const CellPlanes& cell, Polyhedron& scratch, Exact& exact) {
  const int surface = cell.table.surface;
  scratch.reset_to_box(cell);
  for (int unit = 0; unit < surface; ++unit) scratch.cut(cell, unit, exact);
  if (!scratch.cut(cell, surface, exact)) return {};

  // Tip (a, b, surface) is the corner where the edge on b ends and the edge on a starts.
  const auto& tips = scratch.tips();
  std::vector<int> planes;
  for (int plane = tips.back().planes[0]; planes.empty() || plane != planes.front();) {
    planes.push_back(plane);
    const auto end_of_edge = std::find_if(tips.rbegin(), tips.rend(), [&](const auto& tip) {
      return tip.planes[2] == surface && tip.planes[1] == plane;
    });
    // True signs cut a convex shape along one closed loop, so only a wrong error bound can end up here.
    if (end_of_edge == tips.rend() || planes.size() > tips.size()) throw std::logic_error("a polygon does not close");
    plane = end_of_edge->planes[0];
  }
  return planes;
}

CellCorner place_corner(const CellPlanes& cell, int in, int out, bool always_exact, Exact& exact) {
  const int surface = cell.table.surface;
  const Vertex vertex = meet(cell.plane(in), cell.plane(out), cell.plane(surface), cell.table.reach);
  bool alone = !always_exact && vertex.radius != kUnknownRadius;
  for (int index = 0; alone && index < cell.first_wall() + kWalls; ++index) {
    const Plane plane = cell.plane(index);
    alone = index == in || index == out || index == surface || value_at(plane, vertex.point) > margin_at(plane, vertex);
  }
  if (alone) return {cell.center + vertex.point, vertex.radius, out};
  exact.set_state(cell.state);
  return {exact.meet(cell.ids[in], cell.ids[out], cell.ids[surface]), 0, out};
}

}  // namespace o2m
