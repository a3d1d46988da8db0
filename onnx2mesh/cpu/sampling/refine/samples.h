// What is known of the field: its values at the tetrahedra's corners, and its roots on the edges that cross the
// surface.
#pragma once

#include "cpu/sampling/cover/clearance.h"
#include "cpu/sampling/refine/tetrahedra.h"

namespace o2m {

// The surface's polygon in a crossed tetrahedron, counterclockwise from outside.
struct Piece {
  int count() const { return roots[2] == roots[3] ? 3 : 4; }

  std::array<Index, 4> roots;  // a triangle repeats its last
  Point peak;                  // where the surface is furthest from it
  bool has_peak;
  float lift;   // the surface's mean height above it, outward
  float doubt;  // in tolerances: how far the surface may stray between the roots and the peaks
};

struct SamplingPlan {
  double tolerance;
  double feature_size;
  bool may_settle;   // for a coarser feature size, where the field is flat
  std::size_t most;  // vertices and roots together
  bool cap;
  bool checks;  // the invariants between the stages, which is slow
};

struct Samples {
  Samples(Job& job, const SampledField& field, const Box& box, const SamplingPlan& plan, bool drops_thin_sheets);

  bool is_outside(Index vertex) const { return values[vertex] > 0; }
  // A bit for each corner that is outside the solid.
  unsigned signs_of(Index cell) const {
    const auto [a, b, c, d] = cells[cell];
    return is_outside(a) | is_outside(b) << 1 | is_outside(c) << 2 | is_outside(d) << 3;
  }
  // A bit for each corner at which the field is unknown.
  unsigned unknowns_of(Index cell) const {
    const auto [a, b, c, d] = cells[cell];
    return (values[a] == kUnknown) | (values[b] == kUnknown) << 1 | (values[c] == kUnknown) << 2 |
           (values[d] == kUnknown) << 3;
  }
  // None unless the edge is crossed where the field is known.
  Index root_on(Index from, Index to) const {
    const Index root = rooted_edges.find(from, to);
    return root == kNone || std::isnan(roots[root][0]) ? kNone : root;
  }
  bool is_crossed(Index cell) const { return piece_of[cell] != kNone; }
  // Of a tetrahedron that holds a piece, or is cut: about eight voxels of a 256^3 grid. A longer edge too often has
  // several turns.
  double largest_span() const { return 0.55 * spacing; }
  bool is_small(Index cell) const { return cells.span(cell) <= largest_span(); }
  bool has_cut_corner(Index cell) const {
    const auto [a, b, c, d] = cells[cell];
    return is_cut[a] | is_cut[b] | is_cut[c] | is_cut[d];
  }
  // The 3 or 4 edges that have the roots of a crossed tetrahedron's piece, in its order.
  std::array<Edge, 4> crossed_edges(Index cell) const;
  // As long as twice the area.
  Vec3 normal_of(const Piece& piece) const {
    return cross(roots[piece.roots[2]] - roots[piece.roots[0]], roots[piece.roots[3]] - roots[piece.roots[1]]);
  }
  Segment segment_of(const Edge& edge) const {
    return {{cells.points[edge[0]], cells.points[edge[1]]}, {values[edge[0]], values[edge[1]]}};
  }
  // The size of the gradient of the linear function with the corners' values.
  double slope_in(Index cell) const;
  // Values that are nearer to zero than this only touch the level. It is well above float32's rounding at the usual
  // tolerances, and the rim of a wedge of two degrees loses under half a tolerance by it.
  double touching(bool is_outside) const { return clearance.unit(is_outside) / 128; }
  // Whether a value on an edge whose ends lie on the other side is that of a sheet far thinner than the tolerance.
  bool is_in_a_thin_sheet(double value, const Edge& edge) const;
  bool is_beside_a_film(Index vertex) const {
    return is_cut[vertex] && std::abs(values[vertex]) < 8 * touching(is_outside(vertex));
  }

  // Splits edges, and evaluates the field at their middles. Gives the tetrahedra that are new.
  std::vector<Index> split(const std::vector<Cut>& cuts, const std::vector<Edge>& halved);
  // Gives those of the `changed` tetrahedra that are crossed, in the order of their new pieces. Unless it `searches`,
  // new roots are placed as if the field were linear. One in which the mask may end the mesh gets no piece.
  std::vector<Index> add_pieces(const std::vector<Index>& changed, bool searches = true);
  std::vector<Index> current_pieces() const;
  // Throws unless just the crossed tetrahedra have pieces, with their roots on their edges.
  void check() const;

  Job& job;
  SampledField field;  // with a slope at its surface, if a power had taken that away
  const double tolerance, feature_size;
  const double finest;  // a tetrahedron this small holds neither an error nor a feature
  const bool drops_thin_sheets, has_caps;
  const double spacing;  // of the first grid, whose cubes number about 16^3
  Clearance clearance;
  Tetrahedra cells;
  Buffer<double> values;
  std::vector<char> is_cut;  // for each vertex: whether it lies at a kink or on a valley's floor
  EdgeIndex rooted_edges;    // numbered as their roots
  Buffer<Point> roots;       // NaN where the mask hides one
  Buffer<Piece> pieces;
  Buffer<Index> piece_of;        // for each tetrahedron, or none
  std::vector<Index> at_border;  // those that the last `add_pieces` left without a piece because of the mask
  bool has_lost_roots = false;
  bool trusts_secants = false;  // the field has a slope at its surface

 private:
  bool may_end_the_mesh(Index cell) const;
  void add_roots(bool searches);
  void undo_any_power();
};

}  // namespace o2m
