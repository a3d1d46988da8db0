#include "cpu/meshes/remesh/needles.h"

#include <numeric>

#include "cpu/meshes/remesh/editor.h"

namespace o2m {

void flip_needles(Job& job, TriangleMesh& mesh) {
  constexpr double kNeedle = 0.25, kFlat = 1e-13;
  if (mesh.triangles.empty()) return;
  Editor editor(job, mesh.view(), bounding_box(job, mesh.points.data(), mesh.points.size()));
  editor.needs_care = [](const Point&) { return false; };  // the faces cover the same ground
  const HalfEdgeMesh& edges = editor.mesh;
  std::vector<Index> waiting(3 * mesh.triangles.size());
  std::iota(waiting.begin(), waiting.end(), 0);
  while (!waiting.empty()) {
    const Index edge = waiting.back(), twin = edges.twin(edge);
    waiting.pop_back();
    if (twin == kNone) continue;
    const Point &a = editor.points[edges.from(edge)], &b = editor.points[edges.to(edge)],
                &c = editor.points[edges.from(edges.previous(edge))],
                &d = editor.points[edges.from(edges.previous(twin))];
    const double before = smaller(plumpness_of({a, b, c}), plumpness_of({b, a, d}));
    const Vec3 one = normal_of({d, c, a}), other = normal_of({c, d, b}), whole = one + other;
    if (before > kNeedle || !(dot(one, other) > 0) || std::abs(dot(one, b - a)) > kFlat * length(whole) ||
        !(dot(normal_of({a, b, c}), normal_of({b, a, d})) >= 0) ||
        smaller(plumpness_of({d, c, a}), plumpness_of({c, d, b})) < 1.01 * before || !editor.can_flip(edge) ||
        !editor.flip(edge))
      continue;
    waiting.insert(waiting.end(), {edges.next(edge), edges.previous(edge), edges.next(twin), edges.previous(twin)});
  }
  mesh.triangles = edges.triangles();
}

}  // namespace o2m
