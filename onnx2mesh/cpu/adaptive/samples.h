// What is known of the field: its values at the tetrahedra's corners, and its roots on the edges that cross the
// surface.
#pragma once

#include "cpu/adaptive/tetrahedra.h"
#include "cpu/roots/roots.h"

namespace o2m {

// From edges to indices. Any number of threads may look up while none inserts.
class EdgeMap {
 public:
  Index find(Index a, Index b) const { return slots_[slot_of(sorted(a, b))].index; }
  // False, and nothing changes, if the edge is there already.
  bool insert(Index a, Index b, Index index);

 private:
  struct Slot {
    Edge edge;
    Index index;
  };

  static Edge sorted(Index a, Index b) { return {std::max(a, b), std::min(a, b)}; }
  // The edges of one vertex, and those of the next, land side by side.
  std::size_t slot_of(const Edge& edge) const {
    const std::size_t mask = slots_.size() - 1;
    std::size_t at = ((edge[0] >> 2) * 0x9e3779b97f4a7c15ULL >> 24) + (edge[0] & 3) * 8 + (edge[1] * 0x9e3779b9u >> 28);
    for (std::size_t step = 1;; at += step++)
      if (const Slot& slot = slots_[at & mask];
          (slot.index == kNone) | ((slot.edge[0] == edge[0]) & (slot.edge[1] == edge[1])))
        return at & mask;
  }

  Buffer<Slot> slots_ = Buffer<Slot>(1 << 12, Slot{{}, kNone});
  std::size_t count_ = 0;
};

// How the surface is thought to curve over a flat piece.
struct Bulge {
  Point peak;   // on the surface, where that is furthest from the piece
  float doubt;  // how far the surface may be from that, as a share of the error
  float mean;   // its height above the piece, outward; zero if there is no estimate, and no peak
};

struct Samples {
  Samples(const Box& bounds, int cells_across) : box(bounds), cells(bounds, cells_across) {}

  bool is_outside(Index vertex) const { return values[vertex] > 0; }
  double height(Index vertex) const { return std::abs(values[vertex]); }
  // A bit for each corner that is outside the solid.
  unsigned signs_of(const Tetrahedron& cell) const {
    return is_outside(cell.corners[0]) | is_outside(cell.corners[1]) << 1 | is_outside(cell.corners[2]) << 2 |
           is_outside(cell.corners[3]) << 3;
  }
  bool is_crossed(Index cell) const { return signs_of(cells[cell]) % 15; }
  // The size of the gradient of the linear function with the corners' values.
  double slope_in(Index cell) const;

  // The surface's polygon in a crossed tetrahedron, counterclockwise from outside: 3 or 4 edges that have its roots.
  static int crossed_edges(const Tetrahedron& cell, unsigned signs, Edge (&edges)[4]);

  const Box box;
  Tetrahedra cells;
  Buffer<double> values;
  EdgeMap root_of_edge;
  Buffer<Point> roots;
  Buffer<Index> bulge_of;  // for each tetrahedron, or none
  Buffer<Bulge> bulges;
};

}  // namespace o2m
