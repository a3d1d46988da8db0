// Edits that keep a mesh within a distance of how it began, and its edges within a length.
#pragma once

#include "cpu/meshes/decimate/witnesses.h"
#include "cpu/meshes/remesh/editor.h"

namespace o2m {

// The sine of a triangle's smallest angle.
double smallest_sine(const Corners& corners);

class GuardedEditor {
 public:
  enum Outcome { kDone, kTooFar, kRefused };

  // Lengths are at the editor's unit size.
  GuardedEditor(Job& job, Editor& editor, double longest, double distance);

  // Each is refused unless the sine of its smallest new angle is above `enough`, or above the smallest that it
  // replaces.
  Outcome collapse(Index edge, double enough);
  Outcome flip(Index edge);
  Outcome move(Index vertex, const Point& point, double enough);
  bool split(Index edge);

  // The nearest point of the mesh as it began, unless that faces away from `up`.
  Point projected(const Point& point, Vec3 up);

  void allow_longer_edges(double scale) { scale_ = scale; }

 private:
  void add_witnesses();
  // Of `added_` in place of the faces of `removed_`. The first of those faces take the new ones' numbers.
  Outcome judge(double enough);
  Outcome finish(bool is_done);

  Editor& editor_;
  const HalfEdgeMesh& mesh_;
  const double longest_, distance_;
  double scale_ = 1;
  const TriangleMesh original_;
  const UnitMesh tree_;
  Index last_nearest_ = kNone;
  WitnessLists witnesses_;
  WitnessCheck check_;
  std::vector<Index> removed_;
  std::vector<Corners> added_;
};

}  // namespace o2m
