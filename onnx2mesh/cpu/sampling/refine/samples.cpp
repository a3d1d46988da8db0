#include "cpu/sampling/refine/samples.h"

namespace o2m {

double Samples::slope_in(Index cell) const {
  const auto [a, b, c, d] = cells[cell].corners;
  const Vec3 u = cells.points[b] - cells.points[a], v = cells.points[c] - cells.points[a],
             w = cells.points[d] - cells.points[a];
  const Vec3 scaled = (values[b] - values[a]) * cross(v, w) + (values[c] - values[a]) * cross(w, u) +
                      (values[d] - values[a]) * cross(u, v);
  return length(scaled) / larger(std::abs(dot(cross(u, v), w)), 1e-300);
}

int Samples::crossed_edges(const Tetrahedron& cell, unsigned signs, Edge (&edges)[4]) {
  // For each pattern of signs, an even permutation of the corners: the odd one out first, or else the two inside.
  static constexpr int kOrders[15][4] = {{},           {0, 1, 2, 3}, {1, 0, 3, 2}, {2, 3, 0, 1}, {2, 3, 0, 1},
                                         {1, 3, 2, 0}, {0, 3, 1, 2}, {3, 2, 1, 0}, {3, 2, 1, 0}, {1, 2, 0, 3},
                                         {0, 2, 3, 1}, {2, 3, 0, 1}, {0, 1, 2, 3}, {1, 0, 3, 2}, {0, 1, 2, 3}};
  const int* order = kOrders[signs];
  const Index a = cell.corners[order[0]], b = cell.corners[order[1]], c = cell.corners[order[2]],
              d = cell.corners[order[3]];
  const int outside = (signs & 1) + (signs >> 1 & 1) + (signs >> 2 & 1) + (signs >> 3);
  if (outside == 2) {
    edges[0] = {a, c}, edges[1] = {a, d}, edges[2] = {b, d}, edges[3] = {b, c};
    return 4;
  }
  edges[0] = {a, b}, edges[1] = {a, outside == 3 ? c : d}, edges[2] = {a, outside == 3 ? d : c};
  return 3;
}

}  // namespace o2m
