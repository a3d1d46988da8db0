#include "cpu/spatial/tree.h"

#include <numeric>
#include <stdexcept>

namespace o2m {

TriangleTree::Extent TriangleTree::Extent::of(const Corners& t) {
  constexpr double kRounding = 0x1p-23;
  Extent extent;
  for (int axis = 0; axis < 3; ++axis) {
    extent.low[axis] = float(smaller(t[0][axis], smaller(t[1][axis], t[2][axis])) - kRounding);
    extent.high[axis] = float(larger(t[0][axis], larger(t[1][axis], t[2][axis])) + kRounding);
  }
  return extent;
}

void TriangleTree::Extent::include(const Extent& other) {
  for (int axis = 0; axis < 3; ++axis) {
    low[axis] = std::min(low[axis], other.low[axis]);
    high[axis] = std::max(high[axis], other.high[axis]);
  }
}

TriangleTree::TriangleTree(Job& job, const Point* points, const Triangle* triangles, const std::vector<Index>& faces)
    : items_(faces.size()) {
  if (faces.empty()) return;
  Buffer<Point> centers(faces.size());
  for_each_index(job, faces.size(),
                 [&](std::size_t at) { centers[at] = middle_of(corners_of(triangles[faces[at]], points)); });
  const Buffer<Word> keys = spatial_order(job, centers.data(), centers.size());
  for_each_index(job, faces.size(), [&](std::size_t at) {
    const Index face = faces[Index(keys[at])];
    items_[at] = {Extent::of(corners_of(triangles[face], points)), face};
  });
  nodes_.reserve(faces.size() / 2);
  build(keys.data(), 0, Index(faces.size()));
}

TriangleTree::Extent TriangleTree::build(const Word* keys, Index first, Index end) {
  constexpr Index kLeaf = 8;
  const std::size_t at = nodes_.size();
  nodes_.emplace_back();
  Extent extent = items_[first].extent;
  if (end - first <= kLeaf) {
    for (Index item = first + 1; item < end; ++item) extent.include(items_[item].extent);
  } else {
    const int bit = 63 - __builtin_clzll(keys[first] ^ keys[end - 1]);
    const Index middle = Index(std::lower_bound(keys + first, keys + end, keys[end - 1] >> bit << bit) - keys);
    extent = build(keys, first, middle);
    extent.include(build(keys, middle, end));
  }
  nodes_[at] = {extent, first, Index(nodes_.size())};
  return extent;
}

bool TriangleTree::has_within(const Point* points, const Triangle* triangles, const Point& point,
                              double distance) const {
  const double limit = distance * distance;
  return least_squared_distance(point, limit, [&](Index face) {
           return squared(point - nearest_on_triangle(point, corners_of(triangles[face], points))) < limit ? 0 : limit;
         }) < limit;
}

void MeshView::check(Job& job) const {
  for_each_index(job, faces, [&](std::size_t face) {
    for (const Index vertex : triangles[face])
      if (vertex >= vertices) throw std::invalid_argument("a face names a vertex that does not exist");
  });
  for_each_index(job, vertices, [&](std::size_t vertex) {
    if (!std::isfinite(norm1(points[vertex] - Point{}))) throw std::invalid_argument("a coordinate is not finite");
  });
}

UnitMesh::UnitMesh(Job& job, const MeshView& mesh)
    : frame(bounding_box(job, mesh.points, mesh.vertices)), points(mesh.vertices) {
  mesh.check(job);
  for_each_index(job, mesh.vertices, [&](std::size_t at) { points[at] = frame.to_unit(mesh.points[at]); });
  std::vector<Index> faces(mesh.faces);
  std::iota(faces.begin(), faces.end(), 0);
  tree = TriangleTree(job, points.data(), mesh.triangles, faces);
}

Nearest UnitMesh::nearest(const MeshView& mesh, const Point& place, Index hint) const {
  const Point point = frame.to_unit(place);
  double least = HUGE_VAL;
  const auto measure = [&](Index face) {
    const double value = squared(point - nearest_on_triangle(point, corners_of(mesh.triangles[face], points.data())));
    if (value < least) hint = face;
    return least = std::min(least, value);
  };
  tree.least_squared_distance(point, hint == kNone ? HUGE_VAL : measure(hint), measure);
  return {hint, std::sqrt(least) * frame.size};
}

// Distance from a triangle is convex, so a piece whose corners are all close to one face is close throughout.
bool lies_within(Job& job, const MeshView& mesh, const MeshView& other, double distance) {
  const UnitMesh unit(job, other);
  std::vector<Corners> pieces;
  for (std::size_t face = 0; face < mesh.faces; ++face) pieces.push_back(corners_of(mesh.triangles[face], mesh.points));
  Nearest nearest = {kNone, 0};
  for (std::size_t budget = (1 << 22) + 64 * (mesh.faces + other.faces); !pieces.empty(); --budget) {
    job.check();
    Corners t = pieces.back();
    pieces.pop_back();
    nearest = unit.nearest(other, middle_of(t), nearest.face);
    if (nearest.distance > distance || !budget) return false;
    const Corners face = corners_of(other.triangles[nearest.face], other.points);
    const auto is_close = [&](const Point& point) {
      return length(point - nearest_on_triangle(point, face)) <= distance;
    };
    if (std::all_of(t.begin(), t.end(), is_close)) continue;
    while (squared(t[1] - t[0]) < larger(squared(t[2] - t[1]), squared(t[0] - t[2])))
      std::rotate(t.begin(), t.begin() + 1, t.end());
    const Point half = t[0] + 0.5 * (t[1] - t[0]);
    pieces.insert(pieces.end(), {{t[0], half, t[2]}, {half, t[1], t[2]}});
  }
  return true;
}

Buffer<double> distances_to(Job& job, const MeshView& mesh, const Point* points, std::size_t count) {
  const UnitMesh unit(job, mesh);
  // In spatial order, one point's nearest triangle is a good first bound for the next.
  const Buffer<Word> order = spatial_order(job, points, count);
  constexpr std::size_t kPerTask = 512;
  Buffer<double> distances(count);
  for_each_task(job, (count + kPerTask - 1) / kPerTask, [&](std::size_t task) {
    Index nearest = kNone;
    for (std::size_t at = task * kPerTask; at < std::min(count, (task + 1) * kPerTask); ++at) {
      const Nearest found = unit.nearest(mesh, points[Index(order[at])], nearest);
      nearest = found.face;
      distances[Index(order[at])] = found.distance;
    }
  });
  return distances;
}

}  // namespace o2m
