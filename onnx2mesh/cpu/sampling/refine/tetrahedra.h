// A box cut into tetrahedra that meet face to face, and stay so when edges are split.
//
// It starts as Freudenthal's triangulation of a grid. Each tetrahedron divides itself at its split edges, in an order
// that all share, so neighbours agree without knowing each other, and any number of threads can do it. That is Ruprecht
// and Müller's "A Scheme for Edge-Based Adaptive Tetrahedron Subdivision" (1998). Halving an edge also halves much
// longer ones around it, as in Rivara's longest-edge refinement, which keeps the tetrahedra well shaped.
#pragma once

#include "cpu/sampling/refine/edge_index.h"

namespace o2m {

// The first three corners run counterclockwise, seen from the fourth.
using Tetrahedron = std::array<Index, 4>;

// The corners of each edge, and then the other two. Each is an even permutation.
constexpr int kEdgeCorners[6][4] = {{0, 1, 2, 3}, {0, 2, 3, 1}, {0, 3, 1, 2}, {1, 2, 0, 3}, {1, 3, 2, 0}, {2, 3, 0, 1}};
// The face opposite each corner, counterclockwise from outside.
constexpr int kFaceCorners[4][3] = {{1, 2, 3}, {0, 3, 2}, {0, 1, 3}, {0, 2, 1}};

inline Edge edge_of(const Tetrahedron& cell, int edge) {
  return {cell[kEdgeCorners[edge][0]], cell[kEdgeCorners[edge][1]]};
}

// Six times the signed volume.
inline double volume_of(const Point& a, const Point& b, const Point& c, const Point& d) {
  return dot(cross(b - a, c - a), d - a);
}

// A split of an edge anywhere.
struct Cut {
  Edge edge;
  double fraction;  // from its first end
  double value;     // of the field there
};

inline std::vector<Edge> edges_of(const std::vector<Cut>& cuts) {
  std::vector<Edge> edges;
  for (const Cut& cut : cuts) edges.push_back(cut.edge);
  return edges;
}

class Tetrahedra {
 public:
  Tetrahedra(const Box& box, double cube_side);

  std::size_t size() const { return cells_.size(); }
  const Tetrahedron& operator[](Index cell) const { return cells_[cell]; }
  double length_of(const Edge& edge) const { return length(points[edge[0]] - points[edge[1]]); }
  // The length of its longest edge.
  double span(Index cell) const { return spans_[cell]; }
  double volume(Index cell) const {
    const auto [a, b, c, d] = cells_[cell];
    return volume_of(points[a], points[b], points[c], points[d]);
  }
  // The tetrahedron that holds a point of the box.
  Index locate(const Point& point) const;
  // A word for each tetrahedron of each of these vertices, with the vertex in its high half; ascending. Only those
  // count for which `counts(cell)`.
  template <class Counts>
  Buffer<Word> stars(Job& job, const std::vector<Index>& vertices, const Counts& counts) const {
    std::vector<char> is_wanted(points.size()), is_near(cells_in_.size());
    for (const Index vertex : vertices)
      if (!std::exchange(is_wanted[vertex], true)) note_cubes_at(points[vertex], is_near);
    const Buffer<Index> near = cells_in(job, is_near);
    const std::vector<Word> words = collect<Word>(job, near.size(), [&](std::size_t at, std::vector<Word>& found) {
      if (!counts(near[at])) return;
      for (const Index corner : cells_[near[at]])
        if (is_wanted[corner]) found.push_back(Word(corner) << 32 | near[at]);
    });
    return sorted_by_key(job, words.data(), words.size());
  }

  // One for each edge, without those that would leave a tetrahedron lower than `least_height`.
  std::vector<Cut> allowed(Job& job, const std::vector<Cut>& cuts, double least_height) const;
  // The new vertices are those of the allowed `cuts`, in order, and then the middles. Gives the tetrahedra that are
  // new. One half of a tetrahedron keeps its number.
  std::vector<Index> split(Job& job, const std::vector<Cut>& cuts, const std::vector<Edge>& halved);
  // Throws unless all have a volume, and meet face to face.
  void check() const;

  const Box box;
  Buffer<Point> points;
  Buffer<Edge> parents;  // for each vertex, the edge that it split; itself twice on the first grid

 private:
  // The history of the splits, as a tree for each tetrahedron of the first grid.
  struct Node {
    Triangle divider;  // none in a leaf
    Index first;       // of its two children; in a leaf, the tetrahedron
  };
  // For each edge of a tetrahedron, its number among those that are split, or none.
  using Marks = std::array<Index, 6>;
  struct Marked {
    Index cell;
    Marks marks;
  };

  // Sets the flag of each cube of the first grid that may hold the point.
  void note_cubes_at(const Point& point, std::vector<char>& flags) const;
  Buffer<Index> cells_in(Job& job, const std::vector<char>& cubes) const;
  // Those that have one of the edges from `first` on.
  std::vector<Marked> marked_by(Job& job, const EdgeIndex& edges, Index first) const;
  // Adds the much longer edges around those from `first_halved` on. Gives all the tetrahedra that are then marked.
  std::vector<Marked> close(Job& job, EdgeIndex& edges, Index first_halved);
  Edge longest_edge(const Tetrahedron& cell) const;
  void set(Index cell, const Tetrahedron& corners, Index node);

  std::vector<double> ticks_[3];
  Buffer<Tetrahedron> cells_;
  Buffer<float> spans_;
  Buffer<Index> node_of_;
  Buffer<Node> nodes_;
  std::vector<std::vector<Index>> cells_in_;  // for each cube of the first grid
  Buffer<Index> cube_of_;
  std::vector<Index> place_of_;  // scratch of `close`
};

}  // namespace o2m
