// The mesh while it is decimated: at unit size, in spatial order, and with a history of its collapses.
#pragma once

#include <optional>

#include "cpu/meshes/decimate/quadric.h"
#include "cpu/meshes/decimate/reference.h"
#include "cpu/meshes/decimate/witnesses.h"

namespace o2m {

// What a vertex has beside its position and its quadric.
struct Site {
  Index source;    // the input's vertex whose exact position it has, or none
  Index merged;    // the vertex last merged into it, while that can be taken back; or none
  unsigned walls;  // the sides of the input's bounding box that it lies on, and stays on
  Word time;       // of that merge, or 0
};

struct Placement {
  Point point;
  Index source;
};

class WorkingMesh {
 public:
  // With testimony, its peaks and the vertices are to stay within `distance`. Without, the whole input is, unless that
  // is zero.
  WorkingMesh(Job& job, const MeshView& input, double distance, const Testimony* testimony = nullptr);

  // Merges the edge's start into its end. Times must rise between collapses that share a face.
  void collapse(Index edge, const Placement& placement, const Anchor* anchor, Word time);
  // Takes back the last merge into a vertex, after the later ones around it. Appends the vertices that change.
  void split(Index vertex, std::vector<Index>& changed);

  // Asks for the memory of one vertex, and for that around another, which was the first some turns ago.
  [[gnu::always_inline]] void prefetch(Index later, Index sooner) const {
    __builtin_prefetch(&points[later]), __builtin_prefetch(&sites[later]), __builtin_prefetch(&merges_[later]);
    __builtin_prefetch(&quadrics[later]), __builtin_prefetch(&quadrics[later].constant);
    const Index edge = mesh.any_edge(sooner);
    mesh.prefetch(edge);
    if (!witnesses.first.empty()) __builtin_prefetch(&witnesses.first[edge / 3]);
  }

  // Measures from the mesh as it is now.
  void take_as_reference(Job& job);

  // Onto the walls, and into the box.
  Point confined(Point point, unsigned walls) const;
  // With testimony: whether a point is within `limit` of the input, and the nearest to it that is close to the surface.
  bool is_near_input(const Point& point) const;
  Point drawn_to_surface(const Point& point) const;
  Anchor placed_anchor(Index vertex) const;
  NewFace new_face(Index face) const;
  std::vector<Index> live_faces(Job& job) const;
  TriangleMesh result(Job& job) const;

 private:
  Buffer<Triangle> arrange(Job& job);
  Quadric quadric_at(Index vertex) const;
  const Evidence& evidence_for(Index face) const { return evidence_[face_sources_[face]]; }
  double allowed_for(double doubt) const;
  bool is_on_a_rim(Index vertex) const;
  void list_witnesses(Job& job);

  // Kept under the vertex that went: what the one that stayed was before.
  struct Merge {
    Point point;
    Site site;
    Index edge;
    HalfEdgeMesh::Kind kind;
  };

  const MeshView input_;
  const Box bounds_;
  const UnitFrame frame_;
  const Box unit_bounds_;
  Buffer<Index> face_sources_;
  Buffer<Merge> merges_;
  Buffer<Anchor> merged_anchors_;
  // With testimony: the input, at unit size.
  const Evidence* evidence_;
  Buffer<Point> input_points_;
  Buffer<Triangle> input_triangles_;
  TriangleTree input_tree_;

 public:
  Buffer<Point> points;
  Buffer<Site> sites;
  HalfEdgeMesh mesh;
  Buffer<Quadric> quadrics;
  std::vector<char> is_live;
  std::vector<char> refused;           // for each half-edge: its collapse has failed since its face last changed
  std::vector<unsigned char> strikes;  // for each vertex: how often its collapse was at fault, and taken back
  const double limit;                  // the distance, at unit size
  const bool checks_every_face;
  WitnessLists witnesses;  // with testimony
  std::optional<Reference> reference;
  Buffer<Anchor> anchors;  // with a reference
};

}  // namespace o2m
