#include "cpu/meshes/decimate/working_mesh.h"

namespace o2m {

// Fills `points` and `sites`, and returns the faces in the order of their lowest vertices.
Buffer<Triangle> WorkingMesh::arrange(Job& job) {
  const Buffer<Word> order = spatial_order(job, input_.points, input_.vertices);
  Buffer<Index> rank(input_.vertices);
  for_each_index(job, input_.vertices, [&](std::size_t vertex) {
    const Index source = Index(order[vertex]);
    rank[source] = Index(vertex);
    points[vertex] = frame_.to_unit(input_.points[source]);
    sites[vertex] = {source, kNone, bounds_.walls_at(input_.points[source]), 0};
  });
  constexpr Index kSpan = 64;
  const auto lowest_of = [&](std::size_t face) {
    const auto [a, b, c] = input_.triangles[face];
    return std::min({rank[a], rank[b], rank[c]});
  };
  face_sources_ =
      distribute_indices<Index>(job, input_.faces, input_.vertices / kSpan + 1, [&](std::size_t face, const auto& put) {
        put(lowest_of(face) / kSpan, Index(face));
      }).items;
  Buffer<Triangle> triangles(input_.faces);
  for_each_index(job, input_.faces, [&](std::size_t at) {
    const auto [a, b, c] = input_.triangles[face_sources_[at]];
    triangles[at] = {rank[a], rank[b], rank[c]};
  });
  return triangles;
}

WorkingMesh::WorkingMesh(Job& job, const MeshView& input, double distance, const Testimony* testimony)
    : input_(input),
      bounds_(testimony ? testimony->box : bounding_box(job, input.points, input.vertices)),
      frame_(bounds_),
      unit_bounds_{frame_.to_unit(bounds_.low), frame_.to_unit(bounds_.high)},
      merges_(input.vertices),
      evidence_(testimony ? testimony->evidence : nullptr),
      points(input.vertices),
      sites(input.vertices),
      mesh(job, arrange(job), input.vertices),
      quadrics(input.vertices),
      is_live(input.vertices),
      refused(3 * input.faces),
      strikes(input.vertices),
      limit(distance / frame_.size),
      checks_every_face(testimony && testimony->checks_every_face) {
  for_each_index(job, input.vertices, [&](std::size_t vertex) {
    if ((is_live[vertex] = mesh.any_edge(Index(vertex)) != kNone)) quadrics[vertex] = quadric_at(Index(vertex));
  });
  if (testimony) {
    list_witnesses(job);
    input_points_ = points, input_triangles_ = mesh.triangles();
    input_tree_ = TriangleTree(job, points.data(), mesh.triangles().data(), live_faces(job));
  } else if (distance > 0) {
    reference.emplace(Reference{{}, {}, limit});
    anchors.resize(input.vertices);
    merged_anchors_.resize(input.vertices);
    take_as_reference(job);
  }
}

// With testimony, each plane is lifted to where the true surface lies on average.
Quadric WorkingMesh::quadric_at(Index vertex) const {
  const Point point = points[vertex];
  const double scale = 1 / frame_.size;
  Quadric sum{};
  mesh.around(vertex, [&](Index edge) {
    const Vec3 ahead = points[mesh.to(edge)] - point, behind = points[mesh.from(mesh.previous(edge))] - point;
    const Vec3 normal = cross(ahead, behind), up = unit_or_zero(normal);
    const double area = dot(normal, up);
    sum = sum + Quadric::of_plane(point + (evidence_ ? scale * evidence_for(edge / 3).lift : 0) * up, up, area);
    // A sampled border that is on no wall is ragged, and the planes of its steps would keep them all.
    if (mesh.kind(vertex) == HalfEdgeMesh::kInner || (evidence_ && !sites[vertex].walls)) return;
    // A plane that stands on a border edge keeps the border in its place.
    if (mesh.twin(edge) == kNone) sum = sum + Quadric::of_plane(point, unit_or_zero(cross(normal, ahead)), area);
    if (mesh.twin(mesh.previous(edge)) == kNone)
      sum = sum + Quadric::of_plane(point, unit_or_zero(cross(normal, behind)), area);
  });
  return sum;
}

// Where the surface is rough, part of the distance is kept for what lies between the witnesses. Not all of the
// doubt, since the mesh is seldom at its furthest just there.
double WorkingMesh::allowed_for(double doubt) const { return limit * (1 - 0.85 * doubt); }

// Of a wedge of under 60 degrees.
bool WorkingMesh::is_on_a_rim(Index vertex) const {
  Vec3 sum{};
  double area = 0;
  mesh.around(vertex, [&](Index edge) {
    const Vec3 normal = normal_of(corners_of(mesh.triangles()[edge / 3], points.data()));
    sum = sum + normal, area += length(normal);
  });
  return length(sum) < area / 2;
}

// The vertices and the peaks. Those of a face lie side by side.
void WorkingMesh::list_witnesses(Job& job) {
  const auto holds_vertex = [&](Index edge) { return mesh.any_edge(mesh.from(edge)) == edge; };
  const Buffer<Index> starts = running_total(job, input_.faces, [&](std::size_t face) {
    const Index edge = Index(3 * face);
    return holds_vertex(edge) + holds_vertex(edge + 1) + holds_vertex(edge + 2) + evidence_for(Index(face)).has_peak;
  });
  witnesses.first.resize(input_.faces), witnesses.entries.resize(starts.back());
  for_each_index(job, input_.faces, [&](std::size_t at) {
    const Index face = Index(at);
    Index place = starts[face];
    witnesses.first[face] = kNone;
    for (Index edge = 3 * face; edge < 3 * face + 3; ++edge) {
      if (!holds_vertex(edge)) continue;
      float doubt = 0;
      mesh.around(mesh.from(edge), [&](Index spoke) { doubt = std::max(doubt, evidence_for(spoke / 3).doubt); });
      // A thin wedge goes on beyond its sampled rim, where no probe across it can tell.
      if (doubt > 0.1f && is_on_a_rim(mesh.from(edge))) doubt = std::max(doubt, 0.6f);
      witnesses.put(place++, points[mesh.from(edge)], face, std::pow(allowed_for(doubt), 2));
    }
    if (!evidence_for(face).has_peak) return;
    const Point peak = frame_.to_unit(evidence_for(face).peak);
    // One that is further off already gets a little room, or no vertex of its face could move at all.
    const double off = squared(peak - nearest_on_triangle(peak, corners_of(mesh.triangles()[face], points.data())));
    witnesses.put(place, peak, face, larger(std::pow(allowed_for(evidence_for(face).doubt), 2), 1.1 * off));
  });
}

void WorkingMesh::take_as_reference(Job& job) {
  reference->mesh = mesh;
  reference->points = points;
  for_each_index(job, points.size(), [&](std::size_t vertex) {
    if (is_live[vertex]) anchors[vertex] = {points[vertex], {}, mesh.any_edge(Index(vertex)) / 3, false};
  });
}

void WorkingMesh::collapse(Index edge, const Placement& placement, const Anchor* anchor, Word time) {
  const Index start = mesh.from(edge), end = mesh.to(edge);
  merges_[start] = {points[end], sites[end], edge, mesh.kind(end)};
  if (reference) {
    merged_anchors_[start] = anchors[end];
    const bool is_nearer_start = squared(placement.point - points[start]) < squared(placement.point - points[end]);
    anchors[end] = anchor ? *anchor : Anchor{{}, {}, anchors[is_nearer_start ? start : end].face, false};
  }
  points[end] = placement.point;
  sites[end] = {placement.source, start, sites[start].walls | sites[end].walls, time};
  quadrics[end] = quadrics[end] + quadrics[start];
  is_live[start] = false;
  mesh.collapse(edge);
  mesh.around(end, [&](Index spoke) { std::fill_n(refused.begin() + spoke / 3 * 3, 3, false); });
}

void WorkingMesh::split(Index vertex, std::vector<Index>& changed) {
  for (std::vector<Index> waiting = {vertex}; !waiting.empty();) {
    const Index end = waiting.back();
    Index latest = end;
    mesh.for_each_neighbour(end,
                            [&](Index other) { latest = sites[other].time > sites[latest].time ? other : latest; });
    if (latest != end) {
      waiting.push_back(latest);
      continue;
    }
    waiting.pop_back();
    const Index start = sites[end].merged;
    const Merge& merge = merges_[start];
    mesh.split(merge.edge, merge.kind);
    points[end] = merge.point;
    sites[end] = merge.site;
    quadrics[end] = quadrics[end] - quadrics[start];
    if (reference) anchors[end] = merged_anchors_[start];
    is_live[start] = true;
    if (waiting.empty())
      for (const Index side : {merge.edge, mesh.twin(merge.edge)})
        if (side != kNone) refused[side] = true;
    if (waiting.empty()) strikes[start] += strikes[start] < 255;
    changed.insert(changed.end(), {start, end});
  }
}

Point WorkingMesh::confined(Point point, unsigned walls) const {
  return unit_bounds_.onto_walls(unit_bounds_.clamped(point), walls);
}

bool WorkingMesh::is_near_input(const Point& point) const {
  return input_tree_.has_within(input_points_.data(), input_triangles_.data(), point, limit);
}

Point WorkingMesh::drawn_to_surface(const Point& point) const {
  const auto corners = [&](Index face) { return corners_of(input_triangles_[face], input_points_.data()); };
  Index nearest = 0;
  double least = HUGE_VAL;
  input_tree_.least_squared_distance(point, least, [&](Index face) {
    const double value = squared(point - nearest_on_triangle(point, corners(face)));
    if (value < least) least = value, nearest = face;
    return least;
  });
  const Evidence& evidence = evidence_for(nearest);
  const Point foot = nearest_on_triangle(point, corners(nearest)) +
                     evidence.lift / frame_.size * unit_or_zero(normal_of(corners(nearest)));
  const double share = allowed_for(evidence.doubt) / length(point - foot);
  return share < 1 ? foot + share * (point - foot) : point;
}

Anchor WorkingMesh::placed_anchor(Index vertex) const {
  if (anchors[vertex].is_placed) return anchors[vertex];
  Vec3 sum{};
  mesh.around(vertex, [&](Index edge) {
    sum = sum + corner_normal(points[mesh.to(edge)] - points[vertex],
                              points[mesh.from(mesh.previous(edge))] - points[vertex]);
  });
  return reference->anchor_for(points[vertex], unit_or_zero(sum), anchors[vertex].face);
}

NewFace WorkingMesh::new_face(Index face) const {
  NewFace result;
  for (int corner = 0; corner < 3; ++corner) {
    const Index vertex = mesh.triangles()[face][corner];
    result.corners[corner] = points[vertex];
    result.anchors[corner] = &anchors[vertex];
    result.corner_on_border[corner] = mesh.kind(vertex) != HalfEdgeMesh::kInner;
    result.edge_on_border[corner] = mesh.twin(3 * face + corner) == kNone;
  }
  return result;
}

std::vector<Index> WorkingMesh::live_faces(Job& job) const {
  return collect<Index>(job, input_.faces, [&](std::size_t face, std::vector<Index>& found) {
    if (mesh.has_face(Index(face))) found.push_back(Index(face));
  });
}

TriangleMesh WorkingMesh::result(Job& job) const {
  const Buffer<Index> place = running_total(job, input_.vertices, [&](std::size_t vertex) { return is_live[vertex]; });
  const std::vector<Index> faces = live_faces(job);
  TriangleMesh out = {Buffer<Point>(place.back()), Buffer<Triangle>(faces.size())};
  for_each_index(job, input_.vertices, [&](std::size_t vertex) {
    if (!is_live[vertex]) return;
    const Site& site = sites[vertex];
    Point& point = out.points[place[vertex]];
    point = site.source == kNone ? frame_.from_unit(points[vertex]) : input_.points[site.source];
    for (int wall = 0; wall < 6 && site.source == kNone; ++wall)
      if (points[vertex][wall >> 1] == unit_bounds_.wall(wall)) point[wall >> 1] = bounds_.wall(wall);
  });
  for_each_index(job, faces.size(), [&](std::size_t at) {
    const auto [a, b, c] = mesh.triangles()[faces[at]];
    out.triangles[at] = {place[a], place[b], place[c]};
  });
  return out;
}

}  // namespace o2m
