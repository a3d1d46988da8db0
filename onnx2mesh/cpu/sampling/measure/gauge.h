// Searches for the places where a mesh is furthest from its field's surface.
//
// It looks along the mesh's normals, climbs sideways from the worst places, and follows each tip's valley outward.
#pragma once

#include <optional>

#include "cpu/meshes/remesh/editor.h"
#include "cpu/sampling/roots/roots.h"

namespace o2m {

// All at the editor's unit size.
struct Gap {
  Point on_mesh;
  Vec3 normal;
  Point on_surface{};
  double distance = 0;  // the larger of the two points' distances from the other's surface
};

class Gauge {
 public:
  // `field` takes points at the editor's unit size. `known` is a mesh whose vertices lie on the surface.
  Gauge(Job& job, const SampledField& field, Editor& editor, const MeshView& known, double tolerance)
      : job_(job), field_(field), editor_(editor), known_(known), tolerance_(tolerance) {}

  // The worst gaps at or near these places and at the mesh's tips, the worst first.
  std::vector<Gap> worst_near(std::vector<Gap> places, const std::vector<Index>& vertices);
  // The eighth of these places at which the field is furthest from the level.
  std::vector<Gap> likeliest(std::vector<Gap> places) const;
  Gap place_near(const Point& point);

 private:
  std::vector<double> values_at(std::vector<Point> points) const;
  void screen(std::vector<Gap>& gaps) const;
  void measure_along_normals(std::vector<Gap>& gaps) const;
  void climb(std::vector<Gap>& gaps);
  std::vector<Gap> tips_among(const std::vector<Index>& vertices) const;
  std::vector<int> sides_around(const std::vector<Gap>& tips) const;
  std::vector<Gap> advanced(std::vector<Gap> tips, double step) const;
  void add_tips(const std::vector<Index>& vertices, std::vector<Gap>& gaps);
  void look_all_around(std::vector<Gap>& gaps) const;
  void look_at_known_points(std::vector<Gap>& gaps);

  Job& job_;
  const SampledField& field_;
  Editor& editor_;
  const MeshView known_;
  std::optional<UnitMesh> known_tree_;
  const double tolerance_;
};

}  // namespace o2m
