#include "cpu/sampling/refine/contour.h"

namespace o2m {
namespace {

// Checking this share of the pieces costs about a twentieth of the values that made them.
constexpr std::size_t kPiecesForADoubt = 24;

using Polygon = std::array<Index, 4>;  // a triangle repeats its last corner

// Cuts a quadrilateral along its shorter diagonal.
void add_polygon(Polygon corners, const Point* points, Buffer<Triangle>& found) {
  if (corners[2] == corners[3]) return found.push_back({corners[0], corners[1], corners[2]});
  const int turn = squared(points[corners[0]] - points[corners[2]]) > squared(points[corners[1]] - points[corners[3]]);
  found.push_back({corners[turn], corners[turn + 1], corners[turn + 2]});
  found.push_back({corners[turn], corners[turn + 2], corners[(turn + 3) % 4]});
}

// The tetrahedra's corners are numbered after the roots.
void add_caps(const Samples& samples, const Point* points, Buffer<Triangle>& found) {
  constexpr int kOutwardFaces[4][3] = {{1, 2, 3}, {0, 3, 2}, {0, 1, 3}, {0, 2, 1}};
  for (Index index = 0; index < samples.cells.size(); ++index)
    for (int apex = 0; apex < 4; ++apex) {
      const Tetrahedron& cell = samples.cells[index];
      if (cell.neighbours[apex] != kNone) continue;
      Polygon polygon{};
      int count = 0;
      for (int at = 0; at < 3; ++at) {
        const Index from = cell.corners[kOutwardFaces[apex][at]], to = cell.corners[kOutwardFaces[apex][(at + 1) % 3]];
        if (!samples.is_outside(from)) polygon[3] = polygon[count++] = Index(samples.roots.size()) + from;
        if (samples.is_outside(from) != samples.is_outside(to))
          polygon[3] = polygon[count++] = samples.rooted_edges.find(from, to);
      }
      if (count) add_polygon(polygon, points, found);
    }
}

// Of the two triangles of a quadrilateral, whether a point lies over the second.
bool is_past_diagonal(const Point& point, const Corners& first) {
  return dot(cross(first[2] - first[0], point - first[0]), normal_of(first)) > 0;
}

struct Doubt {
  float size;
  Index bulge, face;
};

// The greatest ones. Many may tie, and are then thinned out evenly.
std::vector<Doubt> greatest(const std::vector<Doubt>& doubts, std::size_t wanted) {
  if (!wanted) return {};
  std::vector<float> sizes;
  for (const Doubt& doubt : doubts) sizes.push_back(doubt.size);
  std::nth_element(sizes.begin(), sizes.end() - std::ptrdiff_t(wanted), sizes.end());
  const float least = sizes[sizes.size() - wanted];
  const auto tied = std::size_t(std::count_if(sizes.begin(), sizes.end(), [&](float size) { return size >= least; }));
  std::vector<Doubt> kept;
  std::size_t owed = 0;
  for (const Doubt& doubt : doubts)
    if (doubt.size >= least && (owed += wanted) >= tied) owed -= tied, kept.push_back(doubt);
  return kept;
}

TriangleMesh without_unused(Job& job, const Buffer<Point>& points, Buffer<Triangle> triangles) {
  std::vector<char> is_used(points.size());
  for (const Triangle& triangle : triangles)
    for (const Index vertex : triangle) is_used.at(vertex) = true;
  const Buffer<Index> place = running_total(job, is_used.size(), [&](std::size_t vertex) { return is_used[vertex]; });
  TriangleMesh mesh = {Buffer<Point>(place.back()), std::move(triangles)};
  for_each_index(job, is_used.size(), [&](std::size_t vertex) {
    if (is_used[vertex]) mesh.points[place[vertex]] = points[vertex];
  });
  for_each_index(job, mesh.triangles.size(), [&](std::size_t at) {
    for (Index& vertex : mesh.triangles[at]) vertex = place[vertex];
  });
  return mesh;
}

std::vector<Index> current_pieces(const Samples& samples, Index first) {
  std::vector<Index> current(samples.pieces.size() - first + 1);
  std::size_t count = 0;
  for (Index piece = first; piece < samples.pieces.size(); ++piece)
    current[count] = piece, count += samples.is_current(piece);
  current.resize(count);
  return current;
}

}  // namespace

Buffer<Triangle> triangles_since(const Samples& samples, Index first_piece) {
  const std::vector<Index> pieces = current_pieces(samples, first_piece);
  Buffer<Triangle> triangles;
  triangles.reserve(2 * pieces.size());
  for (const Index piece : pieces) add_polygon(samples.pieces[piece].roots, samples.roots.data(), triangles);
  return triangles;
}

SampledMesh contour(Job& job, const Samples& samples, bool cap) {
  const std::vector<Index> pieces = current_pieces(samples, 0);
  SampledMesh result;
  Buffer<Triangle> triangles;
  std::vector<Doubt> doubts;
  triangles.reserve(2 * pieces.size()), result.faces.reserve(2 * pieces.size()), result.peaks.reserve(pieces.size());
  const auto corners_at = [&](Index face) { return corners_of(triangles[face], samples.roots.data()); };
  for (const Index index : pieces) {
    job.check();
    const Piece& piece = samples.pieces[index];
    const Index face = Index(triangles.size());
    add_polygon(piece.roots, samples.roots.data(), triangles);
    const Bulge bulge = piece.bulge == kNone ? Bulge{} : samples.bulges[piece.bulge];
    if (bulge.mean != 0)
      result.peaks.push_back({bulge.peak, face + (piece.count == 4 && is_past_diagonal(bulge.peak, corners_at(face)))});
    if (bulge.doubt > 0) doubts.push_back({bulge.doubt, piece.bulge, face});
    while (result.faces.size() < triangles.size()) result.faces.push_back({bulge.mean, bulge.doubt});
  }
  for (const Doubt& doubt : greatest(doubts, std::min(doubts.size(), pieces.size() / kPiecesForADoubt))) {
    const Bulge& bulge = samples.bulges[doubt.bulge];
    result.doubtful.push_back(bulge.mean != 0 ? bulge.peak : middle_of(corners_at(doubt.face)));
  }
  Buffer<Point> with_corners;
  if (cap) {
    with_corners = samples.roots;
    with_corners.insert(with_corners.end(), samples.cells.points.begin(), samples.cells.points.end());
    add_caps(samples, with_corners.data(), triangles);
    result.faces.resize(triangles.size(), {0, 0});
  }
  result.mesh = without_unused(job, cap ? with_corners : samples.roots, std::move(triangles));
  return result;
}

}  // namespace o2m
