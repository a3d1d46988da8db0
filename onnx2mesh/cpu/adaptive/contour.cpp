#include "cpu/adaptive/contour.h"

namespace o2m {
namespace {

// Vertices are numbered as roots, and then as points of the lattice.
class Contour {
 public:
  Contour(const Samples& samples, bool cap) : samples_(samples), cap_(cap) {}

  std::size_t vertices() const { return samples_.roots.size() + (cap_ ? samples_.positions.size() : 0); }
  const Point& point(Index vertex) const {
    return vertex < samples_.roots.size() ? samples_.roots[vertex] : samples_.positions[vertex - samples_.roots.size()];
  }

  void add_star(const Star& star, std::vector<Triangle>& found) const {
    const Diamond diamond(samples_.lattice.place(star.corners[0]));
    for_each_bit(samples_.leaves_of(diamond, star), [&](int at) {
      const std::array<int, 4> own = diamond.tetrahedron(at);
      if (!cap_ && !is_crossed(star, bits_of(own))) return;
      std::array<Index, 4> corners = {star.corners[own[0]], star.corners[own[1]], star.corners[own[2]],
                                      star.corners[own[3]]};
      std::partition(corners.begin(), corners.end(), [&](Index corner) { return is_inside(corner); });
      add_crossing(corners, found);
      if (cap_) add_caps(corners, found);
    });
  }

 private:
  bool is_inside(Index corner) const { return !(samples_.values[corner] > 0); }
  Index root(Index from, Index to) const { return samples_.root_between(from, to); }

  // Whether a, b and c run counterclockwise, seen from d.
  bool is_positive(Index a, Index b, Index c, Index d) const {
    const auto from_a = [&](Index other) {
      const Place &p = samples_.lattice.place(a), &q = samples_.lattice.place(other);
      return Vec3{double(q[0] - p[0]), double(q[1] - p[1]), double(q[2] - p[2])};
    };
    return dot(cross(from_a(b), from_a(c)), from_a(d)) > 0;
  }

  void add_polygon(std::array<Index, 4> corners, int count, bool reversed, std::vector<Triangle>& found) const {
    if (reversed) std::reverse(corners.begin(), corners.begin() + count);
    if (count == 4 && squared(point(corners[0]) - point(corners[2])) > squared(point(corners[1]) - point(corners[3])))
      std::rotate(corners.begin(), corners.begin() + 1, corners.end());
    for (int at = 2; at < count; ++at) found.push_back({corners[0], corners[at - 1], corners[at]});
  }

  // The corners that are inside come first.
  void add_crossing(const std::array<Index, 4>& corners, std::vector<Triangle>& found) const {
    const auto [a, b, c, d] = corners;
    if (!is_inside(a) || is_inside(d)) return;
    const bool reversed = !is_positive(a, b, c, d);
    if (!is_inside(b))
      add_polygon({root(a, b), root(a, c), root(a, d)}, 3, reversed, found);
    else if (!is_inside(c))
      add_polygon({root(a, c), root(a, d), root(b, d), root(b, c)}, 4, reversed, found);
    else
      add_polygon({root(a, d), root(b, d), root(c, d)}, 3, reversed, found);
  }

  void add_caps(const std::array<Index, 4>& corners, std::vector<Triangle>& found) const {
    unsigned walls[4];
    for (int at = 0; at < 4; ++at) walls[at] = samples_.lattice.walls_at(samples_.lattice.place(corners[at]));
    for (int apex = 0; apex < 4; ++apex) {
      if (!(walls[(apex + 1) % 4] & walls[(apex + 2) % 4] & walls[(apex + 3) % 4])) continue;
      const Index face[3] = {corners[(apex + 1) % 4], corners[(apex + 2) % 4], corners[(apex + 3) % 4]};
      std::array<Index, 4> polygon{};
      int count = 0;
      for (int at = 0; at < 3; ++at) {
        const Index from = face[at], to = face[(at + 1) % 3];
        if (is_inside(from)) polygon[count++] = Index(samples_.roots.size()) + from;
        if (is_inside(from) != is_inside(to)) polygon[count++] = root(from, to);
      }
      add_polygon(polygon, count, is_positive(face[0], face[1], face[2], corners[apex]), found);
    }
  }

  const Samples& samples_;
  const bool cap_;
};

}  // namespace

TriangleMesh contour(Job& job, const Refiner& refiner, bool cap) {
  const Contour tracer(refiner.samples(), cap);
  const std::vector<Star>& stars = refiner.boundary();
  const std::vector<Triangle> triangles = collect<Triangle>(
      job, stars.size(), [&](std::size_t at, std::vector<Triangle>& found) { tracer.add_star(stars[at], found); });
  std::vector<char> is_used(tracer.vertices());
  for (const Triangle& triangle : triangles)
    for (const Index vertex : triangle) is_used.at(vertex) = true;
  const Buffer<Index> place = running_total(job, is_used.size(), [&](std::size_t vertex) { return is_used[vertex]; });
  TriangleMesh mesh = {Buffer<Point>(place.back()), Buffer<Triangle>(triangles.size())};
  for_each_index(job, is_used.size(), [&](std::size_t vertex) {
    if (is_used[vertex]) mesh.points[place[vertex]] = tracer.point(Index(vertex));
  });
  for_each_index(job, triangles.size(), [&](std::size_t at) {
    mesh.triangles[at] = {place[triangles[at][0]], place[triangles[at][1]], place[triangles[at][2]]};
  });
  return mesh;
}

}  // namespace o2m
