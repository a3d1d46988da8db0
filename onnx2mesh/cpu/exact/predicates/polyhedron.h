// One cell inside one box, decided whatever its degeneracy: floating point where that is sure,
// the exact predicate elsewhere. Slower than `trace_polygon`, and needs no corner to start from.
#pragma once

#include "cpu/exact/predicates/exact.h"
#include "cpu/simd/loops.h"

namespace o2m {

// The planes of a cell: units in network order, then the field, then six walls.
struct CellPlanes {
  Plane plane(int at) const {
    const double* rows = table.rows + at;
    return {{rows[0], rows[table.stride], rows[2 * table.stride]}, rows[3 * table.stride], table.error[at]};
  }
  int first_wall() const { return table.surface + 1; }

  PlaneTable table;
  const PlaneId* ids;
  Point center;
  const Word* state;  // of the whole network
};

// Fills in the six planes after the surface. Walls that are not those of `bounds` are inner ones.
void place_walls(const Box& box, const Box& bounds, int whole_nodes, const PlaneTable& table, double* error,
                 PlaneId* ids);

// A convex polyhedron in which three planes meet at each vertex.
class Polyhedron {
 public:
  struct Tip {
    std::array<int, 3> planes;  // with a positive determinant
    Vertex vertex;
  };

  void reset_to_box(const CellPlanes& cell);
  // Keeps the positive side of a unit's plane, or the solid's side of the surface. Planes must come
  // in network order: a plane's error bound holds only where the units before it have their signs.
  // True if it split the polyhedron.
  bool cut(const CellPlanes& cell, int index, Exact& exact);
  const std::vector<Tip>& tips() const { return tips_; }

 private:
  std::vector<Tip> tips_;
  std::vector<std::array<int, 3>> removed_;
};

struct CellCorner {
  Point point;
  double radius;
  int plane;  // of the edge that leaves it
};

// The planes of the cell's polygon, counterclockwise; none if the surface misses the cell.
std::vector<int> polygon_planes(const CellPlanes& cell, Polyhedron& scratch, Exact& exact);

// The corner between two of those planes. If a fourth may pass through it, or `always_exact`, it
// is rounded from its exact position, so that corners that coincide get the same coordinates.
CellCorner place_corner(const CellPlanes& cell, int in, int out, bool always_exact, Exact& exact);

}  // namespace o2m
