#include "cpu/meshes/remesh/editor.h"

namespace o2m {

Editor::Editor(Job& job, const MeshView& input, const Box& box)
    : bounds(box),
      frame(box),
      unit_bounds{frame.to_unit(box.low), frame.to_unit(box.high)},
      mesh(job, Buffer<Triangle>(input.triangles, input.triangles + input.faces), input.vertices),
      job_(job) {
  for (Index vertex = 0; vertex < input.vertices; ++vertex) {
    points.push_back(frame.to_unit(input.points[vertex]));
    is_live_.push_back(mesh.any_edge(vertex) != kNone);
  }
}

Point Editor::confined(Point point, unsigned on) const {
  return unit_bounds.onto_walls(unit_bounds.clamped(point), on);
}

void Editor::refresh_tree(std::size_t most_changes) {
  if (faces_in_tree_ && changed_.size() + faces() - faces_in_tree_ <= most_changes) return;
  std::vector<Index> live;
  for (Index face = 0; face < faces(); ++face)
    if (mesh.has_face(face)) live.push_back(face);
  tree_ = TriangleTree(job_, points.data(), mesh.triangles().data(), live);
  has_changed_.assign(faces_in_tree_ = faces(), false);
  changed_.clear();
}

template <class Visit>
void Editor::for_each_candidate(const Corners& near, const Visit& visit) const {
  tree_.for_each_near(near, [&](Index face) {
    if (!has_changed_[face]) visit(face);
  });
  for (const Index face : changed_) visit(face);
  for (Index face = faces_in_tree_; face < faces(); ++face) visit(face);
}

bool Editor::accepts() {
  job_.check();
  for (const Triangle& triangle : added_)
    if (!(squared(normal_of(corners_of(triangle, points.data()))) > 1e-28)) return false;
  if (!needs_care || needs_care(points[added_[0][0]])) {
    // The faces that have changed are searched one by one, until a new tree is the cheaper.
    refresh_tree(std::size_t(2 * std::sqrt(faces())));
    for (std::size_t at = 0; at < added_.size(); ++at) {
      const Triangle& triangle = added_[at];
      const Corners own = corners_of(triangle, points.data());
      Box extent = Box::around(own[0], own[1], 1e-9);
      extent.include(Box::around(own[2], own[2], 1e-9));
      bool crosses = std::any_of(added_.begin(), added_.begin() + std::ptrdiff_t(at),
                                 [&](const Triangle& other) { return may_cross(triangle, other, points.data()); });
      const auto test = [&](Index face) {
        Box theirs = Box::empty();
        for (const Index vertex : mesh.triangles()[face]) theirs.include(points[vertex]);
        crosses = crosses || (extent.overlaps(theirs) && mesh.has_face(face) &&
                              std::find(removed_.begin(), removed_.end(), face) == removed_.end() &&
                              may_cross(triangle, mesh.triangles()[face], points.data()));
      };
      for_each_candidate(own, test);
      if (crosses) return false;
    }
  }
  for (const Index face : removed_)
    if (face < faces_in_tree_ && !std::exchange(has_changed_[face], true)) changed_.push_back(face);
  return true;
}

bool Editor::move(Index vertex, const Point& point) {
  // The new place has a number of its own for the test, so that the tree is never made from a move that fails.
  added_.clear(), removed_.clear();
  mesh.around(vertex, [&](Index edge) {
    removed_.push_back(edge / 3);
    added_.push_back({Index(points.size()), mesh.to(edge), mesh.from(mesh.previous(edge))});
  });
  points.push_back(point);
  if (accepts()) points[vertex] = point;
  points.pop_back();
  return points[vertex] == point;
}

bool Editor::adds_vertex(const Point& point) {
  points.push_back(point);
  if (!accepts()) return points.pop_back(), false;
  is_live_.push_back(true);
  return true;
}

bool Editor::insert_on_edge(Index edge, const Point& point) {
  added_.clear(), removed_.clear();
  for (const Index side : {edge, mesh.twin(edge)}) {
    if (side == kNone) continue;
    removed_.push_back(side / 3);
    for (const Index kept : {mesh.next(side), mesh.previous(side)})
      added_.push_back({Index(points.size()), mesh.from(kept), mesh.to(kept)});
  }
  if (!adds_vertex(point)) return false;
  mesh.insert_on_edge(edge);
  return true;
}

// The surface stays as it is, so nothing can come to cross.
bool Editor::halve(Index edge) {
  const Point &from = points[mesh.from(edge)], &to = points[mesh.to(edge)];
  auto care = std::exchange(needs_care, [](const Point&) { return false; });
  const bool is_done = insert_on_edge(edge, from + 0.5 * (to - from));
  needs_care = std::move(care);
  return is_done;
}

bool Editor::insert_in_face(Index face, const Point& point) {
  added_.clear(), removed_.assign(1, face);
  for (Index edge = 3 * face; edge < 3 * face + 3; ++edge)
    added_.push_back({Index(points.size()), mesh.from(edge), mesh.to(edge)});
  if (!adds_vertex(point)) return false;
  mesh.insert_in_face(face);
  return true;
}

bool Editor::can_flip(Index edge) const {
  if (mesh.twin(edge) == kNone) return false;
  const Index c = mesh.from(mesh.previous(edge)), d = mesh.from(mesh.previous(mesh.twin(edge)));
  bool is_joined = c == d;
  mesh.for_each_neighbour(c, [&](Index other) { is_joined |= other == d; });
  for (const Index vertex : {c, d, mesh.from(edge), mesh.to(edge)}) is_joined |= mesh.kind(vertex) == mesh.kTangled;
  return !is_joined;
}

bool Editor::flip(Index edge) {
  const Index twin = mesh.twin(edge), c = mesh.from(mesh.previous(edge)), d = mesh.from(mesh.previous(twin));
  removed_ = {edge / 3, twin / 3};
  added_ = {{d, c, mesh.from(edge)}, {c, d, mesh.to(edge)}};
  if (!accepts()) return false;
  mesh.flip(edge);
  return true;
}

// The link condition: the two ends share no neighbour but the tips of the edge's own faces.
bool Editor::can_collapse(Index edge) const {
  const Index start = mesh.from(edge), end = mesh.to(edge), twin = mesh.twin(edge);
  if (mesh.kind(start) == mesh.kTangled || mesh.kind(end) == mesh.kTangled) return false;
  if (mesh.kind(start) == mesh.kBorder && twin != kNone) return false;
  if (twin == kNone && mesh.twin(mesh.next(edge)) == kNone && mesh.twin(mesh.previous(edge)) == kNone) return false;
  int shared = 0, pairs = 0;
  mesh.for_each_neighbour(
      start, [&](Index one) { mesh.for_each_neighbour(end, [&](Index other) { shared += one == other, ++pairs; }); });
  return shared == (twin == kNone ? 1 : 2) && pairs > 9;
}

bool Editor::collapse(Index edge) {
  const Index start = mesh.from(edge), end = mesh.to(edge);
  added_.clear(), removed_.clear();
  mesh.around(start, [&](Index spoke) {
    const Index ahead = mesh.to(spoke), behind = mesh.from(mesh.previous(spoke));
    removed_.push_back(spoke / 3);
    if (ahead != end && behind != end) added_.push_back({end, ahead, behind});
  });
  if (added_.empty() || !accepts()) return false;
  is_live_[start] = false;
  mesh.collapse(edge);
  return true;
}

Nearest Editor::nearest(const Point& point) {
  refresh_tree(std::size_t(2 * std::sqrt(faces())));
  Nearest best = {kNone, HUGE_VAL};
  const auto measure = [&](Index face) {
    if (!mesh.has_face(face)) return best.distance;
    if (const double value = squared(point - nearest_on_triangle(point, corners(face))); value < best.distance)
      best = {face, value};
    return best.distance;
  };
  tree_.least_squared_distance(point, HUGE_VAL, measure);
  for (const Index face : changed_) measure(face);
  for (Index face = faces_in_tree_; face < faces(); ++face) measure(face);
  return {best.face, std::sqrt(best.distance)};
}

std::vector<Point> Editor::crossings() {
  refresh_tree(0);
  return collect<Point>(job_, faces(), [&](std::size_t face, std::vector<Point>& found) {
    if (!mesh.has_face(Index(face))) return;
    const Corners own = corners(Index(face));
    tree_.for_each_near(own, [&](Index other) {
      if (other > face && may_cross(mesh.triangles()[face], mesh.triangles()[other], points.data()))
        found.push_back(middle_of(own));
    });
  });
}

TriangleMesh Editor::result() const {
  TriangleMesh out;
  std::vector<Index> place(is_live_.size());
  for (Index vertex = 0; vertex < is_live_.size(); ++vertex) {
    place[vertex] = Index(out.points.size());
    if (is_live_[vertex])
      out.points.push_back(bounds.onto_walls(frame.from_unit(points[vertex]), unit_bounds.walls_at(points[vertex])));
  }
  for (Index face = 0; face < faces(); ++face)
    if (const auto [a, b, c] = mesh.triangles()[face]; mesh.has_face(face))
      out.triangles.push_back({place[a], place[b], place[c]});
  return out;
}

}  // namespace o2m
