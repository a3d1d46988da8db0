#include "cpu/sampling/contour/border.h"

#include "cpu/meshes/decimate/half_edges.h"
#include "cpu/spatial/sets.h"

namespace o2m {
namespace {

// The last tetrahedra are half a tolerance wide, and the mask may end that far beyond them.
constexpr float kDoubtAtBorder = 0.6f;

// Where several fans of faces meet in a vertex, each gets a copy, a little way into its first face.
void part_fans(const HalfEdgeMesh& edges, TriangleMesh& mesh) {
  for (Index edge = 0; edge < 3 * mesh.triangles.size(); ++edge) {
    if (edges.twin(edge) != kNone || edges.kind(edges.from(edge)) != HalfEdgeMesh::kTangled) continue;
    for (Index spoke = edge; spoke != kNone; spoke = edges.twin(edges.previous(spoke)))
      mesh.triangles[spoke / 3][spoke % 3] = Index(mesh.points.size());
    const Point point = mesh.points[edges.from(edge)];
    mesh.points.push_back(point +
                          0.01 * (middle_of(corners_of(edges.triangles()[edge / 3], mesh.points.data())) - point));
  }
}

}  // namespace

void tidy_border(Job& job, FineMesh& fine, const Box& box, double least) {
  TriangleMesh& mesh = fine.mesh;
  // Its twins still hold when the fans are parted, and its corners do not.
  const HalfEdgeMesh edges(job, mesh.triangles, mesh.points.size());
  part_fans(edges, mesh);
  const auto from = [&](Index edge) { return mesh.triangles[edge / 3][edge % 3]; };
  DisjointSets parts(mesh.points.size()), loops(mesh.points.size());
  std::vector<Index> rim;
  for (Index edge = 0; edge < 3 * mesh.triangles.size(); ++edge) {
    parts.attach(from(edge), from(edges.next(edge)));
    if (edges.twin(edge) != kNone) continue;
    loops.attach(from(edge), from(edges.next(edge))), rim.push_back(edge);
    if (!box.walls_at(mesh.points[from(edge)])) fine.evidence[edge / 3].doubt = kDoubtAtBorder;
  }
  std::map<Index, Box> part_extents, loop_extents;
  for (const Index edge : rim) {
    part_extents.try_emplace(parts.find(from(edge)), Box::empty());
    loop_extents.try_emplace(loops.find(from(edge)), Box::empty()).first->second.include(mesh.points[from(edge)]);
  }
  for (Index vertex = 0; vertex < mesh.points.size(); ++vertex)
    if (const auto found = part_extents.find(parts.find(vertex)); found != part_extents.end())
      found->second.include(mesh.points[vertex]);

  // A pinhole gets a fan from its middle.
  std::map<Index, Index> middles;
  for (const Index edge : rim) {
    const Box& extent = loop_extents.at(loops.find(from(edge)));
    if (extent.size() > least) continue;
    const auto [middle, is_new] = middles.try_emplace(loops.find(from(edge)), Index(mesh.points.size()));
    if (is_new) mesh.points.push_back(extent.center());
    mesh.triangles.push_back({from(edges.next(edge)), from(edge), middle->second});
    fine.evidence.push_back({});
  }
  std::size_t kept = 0;
  for (std::size_t face = 0; face < mesh.triangles.size(); ++face)
    if (const auto found = part_extents.find(parts.find(mesh.triangles[face][0]));
        found == part_extents.end() || found->second.size() > least)
      mesh.triangles[kept] = mesh.triangles[face], fine.evidence[kept++] = fine.evidence[face];
  mesh.triangles.resize(kept), fine.evidence.resize(kept);
}

}  // namespace o2m
