#include "cpu/meshes/remesh/pull.h"

#include "cpu/meshes/remesh/editor.h"

namespace o2m {
namespace {

// In tolerances: what is left of a gap, since the mesh nearby may be off the other way.
constexpr double kLeft = 0.5;

void pull(Editor& editor, const Point& on_mesh, const Point& on_surface, double tolerance) {
  // Either the surface is far from the mesh, or the mesh is from the surface, or an earlier edit has closed the gap.
  const Point& origin = editor.nearest(on_surface).distance > (1 + kLeft) / 2 * tolerance ? on_surface : on_mesh;
  const Index face = editor.nearest(origin).face;
  const Corners corners = editor.corners(face);
  const Point foot = nearest_on_triangle(origin, corners);
  const Vec3 way = on_surface - foot;
  if (length(way) < (1 + kLeft) / 2 * tolerance) return;
  const Vec3 step = (1 - kLeft * tolerance / length(way)) * way;

  const auto walls_at = [&](int corner) { return editor.unit_bounds.walls_at(corners[corner % 3]); };
  for (int at = 0; at < 3; ++at)
    if (length(corners[at] - foot) < tolerance &&
        editor.move(editor.mesh.from(3 * face + at), editor.confined(corners[at] + step, walls_at(at))))
      return;
  for (int at = 0; at < 3; ++at) {
    const Point on_edge = nearest_on_segment(foot, corners[at], corners[(at + 1) % 3]);
    if (length(on_edge - foot) < tolerance &&
        editor.insert_on_edge(3 * face + at, editor.confined(on_edge + step, walls_at(at) & walls_at(at + 1))))
      return;
  }
  editor.insert_in_face(face, editor.confined(foot + step, 0));
}

}  // namespace

TriangleMesh pull_to_surface(Job& job, const MeshView& mesh, const Box& box, const Point* on_mesh,
                             const Point* on_surface, std::size_t count, double tolerance) {
  Editor editor(job, mesh, box);
  for (std::size_t at = 0; at < count; ++at)
    pull(editor, editor.frame.to_unit(on_mesh[at]), editor.frame.to_unit(on_surface[at]),
         tolerance / editor.frame.size);
  return editor.result();
}

}  // namespace o2m
