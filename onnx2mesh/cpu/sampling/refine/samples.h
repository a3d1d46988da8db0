// What is known of the field: its values at the tetrahedra's corners, and its roots on the edges that cross the
// surface.
#pragma once

#include "cpu/sampling/refine/tetrahedra.h"
#include "cpu/sampling/roots/roots.h"

namespace o2m {

// Numbers edges in the order in which they are added. Each is listed under its newer vertex, which has few.
class EdgeSet {
 public:
  Index find(Index a, Index b) const {
    Index at = std::max(a, b) < latest_.size() ? latest_[std::max(a, b)] : kNone;
    while (at != kNone && links_[at].older != std::min(a, b)) at = links_[at].next;
    return at;
  }
  // Its number, and whether it is new.
  std::pair<Index, bool> add(Index a, Index b) {
    if (const Index known = find(a, b); known != kNone) return {known, false};
    if (std::max(a, b) >= latest_.size()) latest_.resize(std::max(a, b) + std::size_t(1024), kNone);
    links_.push_back({std::min(a, b), std::exchange(latest_[std::max(a, b)], Index(links_.size()))});
    return {Index(links_.size() - 1), true};
  }

 private:
  struct Link {
    Index older, next;
  };

  std::vector<Index> latest_;
  Buffer<Link> links_;
};

// How the surface is thought to curve over a flat piece.
struct Bulge {
  Point peak;   // on the surface, where that is furthest from the piece
  float doubt;  // how far the surface may be from that, as a share of the error
  float mean;   // its height above the piece, outward; zero if there is no estimate, and no peak
};

// The surface's polygon in a crossed tetrahedron, counterclockwise from outside.
struct Piece {
  std::array<Index, 4> roots;  // a triangle repeats its last
  Index cell, bulge;           // the second may be none
  std::uint8_t count, signs;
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
  bool is_crossed(Index cell) const { return piece_of[cell] != kNone; }
  // False once its tetrahedron has changed.
  bool is_current(Index piece) const { return piece_of[pieces[piece].cell] == piece; }
  // The size of the gradient of the linear function with the corners' values.
  double slope_in(Index cell) const;

  // For a loop over these tetrahedra: asks for the memory of those that follow.
  [[gnu::always_inline]] void prefetch(const std::vector<Index>& list, std::size_t at) const {
    if (at + 48 >= list.size()) return;
    cells.prefetch(list[at + 48]);
    __builtin_prefetch(&piece_of[list[at + 48]]);
    for (const Index corner : cells[list[at + 16]].corners) __builtin_prefetch(&values[corner]);
  }

  // The 3 or 4 edges that have the roots of a piece, in its order.
  static int crossed_edges(const Tetrahedron& cell, unsigned signs, Edge (&edges)[4]);

  const Box box;
  Tetrahedra cells;
  Buffer<double> values;
  EdgeSet rooted_edges;  // numbered as their roots
  Buffer<Point> roots;
  Buffer<Piece> pieces;
  std::vector<Index> piece_of;  // for each tetrahedron, or none; out of date for a fresh one
  Buffer<Bulge> bulges;
};

}  // namespace o2m
