// A box cut into tetrahedra that meet face to face, and stay so when an edge is split.
//
// It starts as Freudenthal's triangulation of a grid. `bisect` is the longest-edge propagation of Rivara's "New
// Longest-Edge Algorithms for the Refinement and/or Improvement of Unstructured Triangulations" (1997).
#pragma once

#include "cpu/spatial/order.h"

namespace o2m {

// The corners of each of a tetrahedron's edges, and then its other two.
constexpr int kEdgeCorners[6][4] = {{0, 1, 2, 3}, {0, 2, 1, 3}, {0, 3, 1, 2}, {1, 2, 0, 3}, {1, 3, 0, 2}, {2, 3, 0, 1}};

struct Tetrahedron {
  int slot_of(Index vertex) const {
    return (corners[1] == vertex) + 2 * (corners[2] == vertex) + 3 * (corners[3] == vertex);
  }
  bool has(Index vertex) const { return corners[slot_of(vertex)] == vertex; }
  Index newest() const { return std::max(std::max(corners[0], corners[1]), std::max(corners[2], corners[3])); }

  std::array<Index, 4> corners;     // the first three run counterclockwise, seen from the fourth
  std::array<Index, 4> neighbours;  // opposite each corner; none at a wall
};

// Two vertices that an edge joins.
using Edge = std::array<Index, 2>;

class Tetrahedra {
 public:
  Tetrahedra(const Box& box, int cells_across);

  std::size_t size() const { return cells_.size(); }
  const Tetrahedron& operator[](Index cell) const { return cells_[cell]; }
  Edge longest_edge(Index cell) const {
    const int* ends = kEdgeCorners[states_[cell].longest];
    return {cells_[cell].corners[ends[0]], cells_[cell].corners[ends[1]]};
  }
  // The length of that edge.
  double span(Index cell) const { return states_[cell].span; }
  double length_of(const Edge& edge) const { return length(points[edge[0]] - points[edge[1]]); }

  // Every tetrahedron that has the vertex as a corner. For one thread at a time.
  void star_of(Index vertex, std::vector<Index>& star) const;
  // Adds a vertex on an edge of `cell`.
  Index split(Index cell, const Edge& edge, const Point& point);
  // Halves the longest edge, after any much longer ones around it, which keeps the tetrahedra well shaped.
  void bisect(Index cell);
  // The tetrahedron that holds a point of the box, found by walking from another.
  Index locate(const Point& point, Index cell) const;
  // Adds a vertex at a point inside `cell`, or very near to it, by three splits of edges.
  void insert(const Point& point, Index cell);
  // Those that were made or changed since the last call, in order.
  std::vector<Index> take_fresh();
  bool is_fresh(Index cell) const { return states_[cell].is_fresh; }
  // Tetrahedra that are near each other lie far apart in memory, so loops over them ask for each in advance.
  // Unless it is inlined, GCC drops a call that has no other effect.
  [[gnu::always_inline]] void prefetch(Index cell) const {
    __builtin_prefetch(&cells_[cell]), __builtin_prefetch(&states_[cell]);
  }

  Buffer<Point> points;
  Buffer<Edge> parents;  // for each vertex, the edge that it split; itself twice on the first grid

 private:
  struct State {
    float span = 0;
    std::uint8_t longest = 0;
    bool is_fresh = false, is_plump = false;
  };

  // Six times the signed volume, with a point in place of one corner.
  double volume_with(const Tetrahedron& cell, int slot, const Point& point) const;
  void gather_ring(Index cell, const Edge& edge);
  Index split_ring(const Edge& edge, const Point& point);
  void note_change(Index cell);

  Buffer<Tetrahedron> cells_;
  Buffer<State> states_;
  mutable std::vector<std::uint8_t> is_listed_;  // scratch of `star_of`
  Buffer<Index> cell_at_;                        // one for each vertex
  std::vector<Index> fresh_, ring_;
};

}  // namespace o2m
