#include "cpu/adaptive/contour.h"

namespace o2m {
namespace {

// Checking this share of the pieces costs about a twentieth of the values that made them.
constexpr std::size_t kPiecesForADoubt = 24;

// Vertices are numbered as roots, and then as corners of the tetrahedra.
class Contour {
 public:
  Contour(const Samples& samples, bool cap) : samples_(samples), cap_(cap) {}

  std::size_t vertices() const { return samples_.roots.size() + (cap_ ? samples_.cells.points.size() : 0); }
  const Point& point(Index vertex) const {
    return vertex < samples_.roots.size() ? samples_.roots[vertex]
                                          : samples_.cells.points[vertex - samples_.roots.size()];
  }

  void add_piece(const Tetrahedron& cell, std::vector<Triangle>& found) const {
    if (const unsigned signs = samples_.signs_of(cell); signs % 15) {
      Edge edges[4];
      std::array<Index, 4> polygon{};
      const int count = Samples::crossed_edges(cell, signs, edges);
      for (int at = 0; at < count; ++at) polygon[at] = root(edges[at][0], edges[at][1]);
      add_polygon(polygon, count, found);
    }
  }

  Index root(Index from, Index to) const { return samples_.root_of_edge.find(from, to); }

  void add_polygon(std::array<Index, 4> corners, int count, std::vector<Triangle>& found) const {
    if (count == 4 && squared(point(corners[0]) - point(corners[2])) > squared(point(corners[1]) - point(corners[3])))
      std::rotate(corners.begin(), corners.begin() + 1, corners.end());
    for (int at = 2; at < count; ++at) found.push_back({corners[0], corners[at - 1], corners[at]});
  }

  void add_cap(const Tetrahedron& cell, int apex, std::vector<Triangle>& found) const {
    constexpr int kOutwardFaces[4][3] = {{1, 2, 3}, {0, 3, 2}, {0, 1, 3}, {0, 2, 1}};
    std::array<Index, 4> polygon{};
    int count = 0;
    for (int at = 0; at < 3; ++at) {
      const Index from = cell.corners[kOutwardFaces[apex][at]], to = cell.corners[kOutwardFaces[apex][(at + 1) % 3]];
      if (!samples_.is_outside(from)) polygon[count++] = Index(samples_.roots.size()) + from;
      if (samples_.is_outside(from) != samples_.is_outside(to)) polygon[count++] = root(from, to);
    }
    add_polygon(polygon, count, found);
  }

 private:
  const Samples& samples_;
  const bool cap_;
};

}  // namespace

SampledMesh contour(Job& job, const Samples& samples, bool cap) {
  const Contour tracer(samples, cap);
  const std::vector<Index> cells =
      collect<Index>(job, samples.cells.size(), [&](std::size_t at, std::vector<Index>& found) {
        const Tetrahedron& cell = samples.cells[Index(at)];
        const unsigned signs = samples.signs_of(cell);
        if (signs % 15 || (cap && !signs && std::count(cell.neighbours.begin(), cell.neighbours.end(), kNone)))
          found.push_back(Index(at));
      });
  SampledMesh result;
  std::vector<Triangle> triangles;
  std::vector<std::pair<float, Point>> doubts;
  for (const Index cell : cells) {
    job.check();
    tracer.add_piece(samples.cells[cell], triangles);
    const Bulge bulge = samples.bulge_of[cell] == kNone ? Bulge{} : samples.bulges[samples.bulge_of[cell]];
    const std::size_t first = result.faces.size(), last = triangles.size() - 1;
    const auto corners_at = [&](std::size_t face) {
      return Corners{tracer.point(triangles[face][0]), tracer.point(triangles[face][1]),
                     tracer.point(triangles[face][2])};
    };
    const auto gap = [&](std::size_t face) {
      return squared(bulge.peak - nearest_on_triangle(bulge.peak, corners_at(face)));
    };
    if (bulge.mean != 0)
      result.peaks.push_back({bulge.peak, Index(first == last || gap(first) < gap(last) ? first : last)});
    if (bulge.doubt > 0) doubts.push_back({bulge.doubt, bulge.mean != 0 ? bulge.peak : middle_of(corners_at(first))});
    result.faces.resize(triangles.size(), {bulge.mean, bulge.doubt});
    for (int apex = 0; cap && apex < 4; ++apex)
      if (samples.cells[cell].neighbours[apex] == kNone) tracer.add_cap(samples.cells[cell], apex, triangles);
    result.faces.resize(triangles.size(), {0, 0});
  }
  std::vector<float> ranked;
  for (const auto& [doubt, place] : doubts) ranked.push_back(doubt);
  const std::size_t wanted = std::min(doubts.size(), cells.size() / kPiecesForADoubt);
  if (wanted) {
    std::nth_element(ranked.begin(), ranked.end() - std::ptrdiff_t(wanted), ranked.end());
    const float least = ranked[ranked.size() - wanted];
    // Many may tie at the greatest doubt, and are then thinned out evenly.
    const auto tied =
        std::size_t(std::count_if(ranked.begin(), ranked.end(), [&](float doubt) { return doubt >= least; }));
    std::size_t owed = 0;
    for (const auto& [doubt, place] : doubts)
      if (doubt >= least && (owed += wanted) >= tied) owed -= tied, result.doubtful.push_back(place);
  }
  std::vector<char> is_used(tracer.vertices());
  for (const Triangle& triangle : triangles)
    for (const Index vertex : triangle) is_used.at(vertex) = true;
  const Buffer<Index> place = running_total(job, is_used.size(), [&](std::size_t vertex) { return is_used[vertex]; });
  TriangleMesh& mesh = result.mesh = {Buffer<Point>(place.back()), Buffer<Triangle>(triangles.size())};
  for_each_index(job, is_used.size(), [&](std::size_t vertex) {
    if (is_used[vertex]) mesh.points[place[vertex]] = tracer.point(Index(vertex));
  });
  for_each_index(job, triangles.size(), [&](std::size_t at) {
    mesh.triangles[at] = {place[triangles[at][0]], place[triangles[at][1]], place[triangles[at][2]]};
  });
  return result;
}

}  // namespace o2m
