#include "cpu/sampling/contour/debris.h"

#include <set>

#include "cpu/meshes/decimate/half_edges.h"
#include "cpu/spatial/sets.h"

namespace o2m {
namespace {

// The last tetrahedra are half a tolerance wide, and the mask may end that far beyond them.
constexpr float kDoubtAtBorder = 0.45f;
// In finest spans: a flake's width, and its volume over the square of that. A ball of the feature size is at least two
// spans wide, and has twice as much even if its mesh has few corners.
constexpr double kWidestFlake = 16, kThickestFlake = 1.0 / 6;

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

void tidy_border(const Samples& samples, FineMesh& fine) {
  TriangleMesh& mesh = fine.mesh;
  // Its twins still hold when the fans are parted, and its corners do not.
  const HalfEdgeMesh edges(samples.job, mesh.triangles, mesh.points.size());
  part_fans(edges, mesh);
  const auto from = [&](Index edge) { return mesh.triangles[edge / 3][edge % 3]; };
  DisjointSets loops(mesh.points.size());
  std::vector<Index> rim;
  for (Index edge = 0; edge < 3 * mesh.triangles.size(); ++edge) {
    if (edges.twin(edge) != kNone) continue;
    loops.attach(from(edge), from(edges.next(edge))), rim.push_back(edge);
    if (!samples.cells.box.walls_at(mesh.points[from(edge)])) fine.evidence[edge / 3].doubt = kDoubtAtBorder;
  }
  std::map<Index, Box> loop_extents;
  for (const Index edge : rim) {
    loop_extents.try_emplace(loops.find(from(edge)), Box::empty()).first->second.include(mesh.points[from(edge)]);
  }

  // A pinhole gets a fan from its middle. So does a crumb, which makes it a flake.
  std::map<Index, Index> middles;
  for (const Index edge : rim) {
    const Box& extent = loop_extents.at(loops.find(from(edge)));
    if (extent.size() > 2 * samples.finest) continue;
    const auto [middle, is_new] = middles.try_emplace(loops.find(from(edge)), Index(mesh.points.size()));
    if (is_new) mesh.points.push_back(extent.center());
    mesh.triangles.push_back({from(edges.next(edge)), from(edge), middle->second});
    fine.evidence.push_back({});
  }
}

void drop_flakes(const Samples& samples, FineMesh& fine) {
  TriangleMesh& mesh = fine.mesh;
  DisjointSets sets(mesh.points.size());
  for (const auto& [a, b, c] : mesh.triangles) sets.attach(b, a), sets.attach(c, a);
  struct Part {
    Box extent = Box::empty();
    Vec3 opening{};  // the sum of its faces' area vectors
    double volume = 0;
  };
  std::map<Index, Part> parts;
  const double widest = kWidestFlake * samples.finest;
  std::vector<char> is_wide(mesh.points.size());
  for (const Triangle& face : mesh.triangles) {
    const Index label = sets.find(face[0]);
    if (is_wide[label]) continue;
    const Corners corners = corners_of(face, mesh.points.data());
    Part& part = parts[label];
    for (const Point& corner : corners) part.extent.include(corner);
    part.opening = part.opening + normal_of(corners);
    part.volume += volume_of(mesh.points[label], corners[0], corners[1], corners[2]) / 6;
    is_wide[label] = part.extent.size() > widest;
  }
  std::set<Index> flakes;
  for (const auto& [label, part] : parts) {
    const double square = part.extent.size() * part.extent.size();
    const bool is_closed = length(part.opening) < 1e-6 * square;
    if (!is_wide[label] && is_closed && std::abs(part.volume) < kThickestFlake * samples.finest * square)
      flakes.insert(label);
  }
  if (flakes.empty() || flakes.size() == parts.size()) return;
  std::size_t kept = 0;
  for (std::size_t face = 0; face < mesh.triangles.size(); ++face)
    if (const Index label = sets.find(mesh.triangles[face][0]); is_wide[label] || !flakes.count(label))
      mesh.triangles[kept] = mesh.triangles[face], fine.evidence[kept++] = fine.evidence[face];
  mesh.triangles.resize(kept), fine.evidence.resize(kept);
}

}  // namespace o2m
