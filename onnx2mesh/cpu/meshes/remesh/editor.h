// A mesh at unit size, whose local edits are refused if they would make triangles cross.
#pragma once

#include <functional>

#include "cpu/meshes/decimate/half_edges.h"
#include "cpu/spatial/tree.h"

namespace o2m {

class Editor {
 public:
  // What lies on a wall of `box` is written back exactly on it.
  Editor(Job& job, const MeshView& input, const Box& box);

  Corners corners(Index face) const { return corners_of(mesh.triangles()[face], points.data()); }
  Index faces() const { return Index(mesh.triangles().size()); }
  bool has_vertex(Index vertex) const { return is_live_[vertex]; }
  // Into the box, and onto the walls that `on` has a bit for.
  Point confined(Point point, unsigned on) const;

  // Each changes nothing, and returns false, if a new triangle would cross another or have no area.
  bool move(Index vertex, const Point& point);
  bool insert_on_edge(Index edge, const Point& point);
  bool halve(Index edge);
  bool insert_in_face(Index face, const Point& point);
  bool flip(Index edge);
  // Merges the edge's start into its end, which stays where it is.
  bool collapse(Index edge);
  // Whether those two would keep the mesh manifold.
  bool can_flip(Index edge) const;
  bool can_collapse(Index edge) const;

  Nearest nearest(const Point& point);
  // The middles of all the faces that cross another.
  std::vector<Point> crossings();
  TriangleMesh result() const;

  const Box bounds;
  const UnitFrame frame;
  const Box unit_bounds;
  HalfEdgeMesh mesh;
  Buffer<Point> points;
  // If set, only the edits at points for which this holds are tested for crossings.
  std::function<bool(const Point&)> needs_care;

 private:
  // Tests `added_` against all faces but `removed_`, and notes that those change.
  bool accepts();
  // As `accepts`, for faces around a new vertex, which is kept only if they pass.
  bool adds_vertex(const Point& point);
  // Calls `visit(face)` for each face whose box may meet that of these points, and for all that the tree lacks.
  template <class Visit>
  void for_each_candidate(const Corners& near, const Visit& visit) const;
  void refresh_tree(std::size_t most_changes);

  Job& job_;
  std::vector<char> is_live_, has_changed_;  // for each vertex; for each face, since the tree was made
  TriangleTree tree_;
  Index faces_in_tree_ = 0;
  std::vector<Index> changed_, removed_;
  std::vector<Triangle> added_;
};

}  // namespace o2m
