// The mesh while it is decimated: at unit size, in spatial order, and with a history of its collapses.
#pragma once

#include <mutex>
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
  // With evidence, its points and the vertices are to stay within `distance`. Without, the whole input is, unless that
  // is zero.
  WorkingMesh(Job& job, const MeshView& input, double distance, const Evidence* evidence = nullptr);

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
  // Whether a point is within `limit` of the input. Any thread may ask.
  bool is_near_input(const Point& point) const;
  Anchor placed_anchor(Index vertex) const;
  NewFace new_face(Index face) const;
  std::vector<Index> live_faces(Job& job) const;
  TriangleMesh result(Job& job) const;

 private:
  Buffer<Triangle> arrange(Job& job);
  Quadric quadric_at(Index vertex, const Evidence::Face* faces) const;
  void list_witnesses(Job& job, const Evidence& evidence, const Evidence::Face* faces);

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
  mutable std::once_flag needs_input_tree_;  // a smooth surface never does
  mutable std::optional<UnitMesh> input_tree_;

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
  WitnessLists witnesses;  // with evidence
  std::optional<Reference> reference;
  Buffer<Anchor> anchors;  // with a reference
};

}  // namespace o2m
