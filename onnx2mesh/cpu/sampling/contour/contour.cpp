#include "cpu/sampling/contour/contour.h"

#include "cpu/sampling/contour/debris.h"

namespace o2m {
namespace {

using Polygon = std::array<Index, 4>;  // a triangle repeats its last corner

// A quadrilateral is cut along its shorter diagonal.
void triangulate(const Polygon& corners, const Point* points, Triangle* found) {
  const bool is_triangle = corners[2] == corners[3];
  const int turn = !is_triangle &&
                   squared(points[corners[0]] - points[corners[2]]) > squared(points[corners[1]] - points[corners[3]]);
  found[0] = {corners[turn], corners[turn + 1], corners[turn + 2]};
  if (!is_triangle) found[1] = {corners[turn], corners[turn + 2], corners[(turn + 3) % 4]};
}

// The tetrahedra's corners are numbered after the roots.
std::vector<Triangle> caps_of(const Samples& samples, const Point* points) {
  const Tetrahedra& cells = samples.cells;
  std::vector<unsigned char> walls(cells.points.size());
  for_each_index(samples.job, walls.size(),
                 [&](std::size_t vertex) { walls[vertex] = cells.box.walls_at(cells.points[vertex]); });
  return collect<Triangle>(samples.job, cells.size(), [&](std::size_t number, std::vector<Triangle>& found) {
    const Tetrahedron& cell = cells[Index(number)];
    for (const auto& face : kFaceCorners) {
      if (!(walls[cell[face[0]]] & walls[cell[face[1]]] & walls[cell[face[2]]])) continue;
      Polygon polygon{};
      int count = 0;
      for (int at = 0; at < 3; ++at) {
        const Index from = cell[face[at]], to = cell[face[(at + 1) % 3]];
        if (!samples.is_outside(from)) polygon[3] = polygon[count++] = Index(samples.roots.size()) + from;
        if (samples.is_outside(from) != samples.is_outside(to))
          polygon[3] = polygon[count++] = samples.root_on(from, to);
      }
      if (!count || std::count(polygon.begin(), polygon.end(), kNone)) continue;
      found.resize(found.size() + count - 2);
      triangulate(polygon, points, &found[found.size() - (count - 2)]);
    }
  });
}

TriangleMesh without_unused(Job& job, const Buffer<Point>& points, Buffer<Triangle> triangles) {
  std::vector<std::atomic<bool>> is_used(points.size());
  for_each_index(job, triangles.size(), [&](std::size_t at) {
    for (const Index vertex : triangles[at]) is_used[vertex].store(true, std::memory_order_relaxed);
  });
  const Buffer<Index> place =
      running_total(job, is_used.size(), [&](std::size_t vertex) { return is_used[vertex].load(); });
  TriangleMesh mesh = {Buffer<Point>(place.back()), std::move(triangles)};
  for_each_index(job, is_used.size(), [&](std::size_t vertex) {
    if (is_used[vertex]) mesh.points[place[vertex]] = points[vertex];
  });
  for_each_index(job, mesh.triangles.size(), [&](std::size_t at) {
    for (Index& vertex : mesh.triangles[at]) vertex = place[vertex];
  });
  return mesh;
}

}  // namespace

FineMesh contour(const Samples& samples) {
  Job& job = samples.job;
  const std::vector<Index> pieces = samples.current_pieces();
  const Buffer<Index> starts =
      running_total(job, pieces.size(), [&](std::size_t at) { return samples.pieces[pieces[at]].count() - 2; });
  Buffer<Triangle> triangles(starts.back());
  Buffer<Evidence> evidence(starts.back());
  for_each_index(job, pieces.size(), [&](std::size_t at) {
    const Piece& piece = samples.pieces[pieces[at]];
    triangulate(piece.roots, samples.roots.data(), &triangles[starts[at]]);
    const Corners first = corners_of(triangles[starts[at]], samples.roots.data());
    const bool is_past_diagonal =
        piece.count() == 4 && dot(cross(first[2] - first[0], piece.peak - first[0]), normal_of(first)) > 0;
    for (Index face = starts[at]; face < starts[at + 1]; ++face)
      evidence[face] = {piece.peak, piece.has_peak && face == starts[at] + is_past_diagonal, piece.lift, piece.doubt};
  });
  FineMesh fine = {{samples.roots, std::move(triangles)}, std::move(evidence)};
  if (samples.has_caps) {
    fine.mesh.points.insert(fine.mesh.points.end(), samples.cells.points.begin(), samples.cells.points.end());
    const std::vector<Triangle> caps = caps_of(samples, fine.mesh.points.data());
    fine.mesh.triangles.insert(fine.mesh.triangles.end(), caps.begin(), caps.end());
    fine.evidence.resize(fine.mesh.triangles.size(), Evidence{});
  }
  if (samples.has_lost_roots) tidy_border(samples, fine);
  drop_flakes(samples, fine);
  fine.mesh = without_unused(job, fine.mesh.points, std::move(fine.mesh.triangles));
  return fine;
}

}  // namespace o2m
