// How far points are from a field's surface, by searching for a change of sign around them.
#pragma once

#include "cpu/sampling/roots/field.h"

namespace o2m {

// A point of a mesh, and the nearest point of the surface that has been found.
struct Gap {
  Point on_mesh;
  Vec3 normal;  // outward, of unit length
  Point on_surface{};
  double distance = HUGE_VAL;
  double value = 0;  // of the field on the mesh
};

class DistanceSearch {
 public:
  // Distances are found to a few percent of `scale`, or of themselves. Those beyond `reach` stay infinite.
  DistanceSearch(Job& job, const SampledField& field, const Box& box, double scale, double reach)
      : job_(job), field_(field), box_(box), scale_(scale), reach_(reach) {}

  // A point beyond the box gets the value on the nearest wall.
  Buffer<double> values_at(std::vector<Point> points) const;
  void evaluate(std::vector<Gap>& gaps) const;
  // The way along an evaluated gap's normal that should lead to the surface.
  static Vec3 way_of(const Gap& gap) { return (gap.value > 0 ? -1 : 1) * gap.normal; }
  // Of evaluated gaps. A point on a wall, with the solid behind it, is on a cap, and so on the surface.
  void along_normals(std::vector<Gap>& gaps) const;
  // Beside a rim or in a groove, the surface is much nearer than it is along the normal. Shortens the gaps that are
  // wider than `enough`. The search starts at the gap's point, or at `lead(point)`.
  void all_around(std::vector<Gap>& gaps, double enough, const std::function<Point(const Point&)>& lead = {}) const;

 private:
  Job& job_;
  const SampledField& field_;
  const Box box_;
  const double scale_, reach_;
};

}  // namespace o2m
