#include "cpu/meshes/polygons/weld.h"

#include <tuple>
#include <unordered_map>
#include <unordered_set>

#include "cpu/meshes/polygons/repair.h"

namespace o2m {
namespace {

using Pair = std::pair<Index, Index>;

// Which vertex each one is merged into.
class Merges {
 public:
  Merges(Job& job, const PolygonMesh& mesh, const Box& walls)
      : mesh_(mesh), walls_(walls), target_(mesh.points.size()) {
    for_each_index(job, target_.size(), [&](std::size_t vertex) { target_[vertex] = Index(vertex); });
  }

  Index operator()(Index vertex) const {
    while (target_[vertex] != vertex) vertex = target_[vertex];
    return vertex;
  }
  const std::vector<Index>& involved() const { return involved_; }

  // The survivor must lie on every wall that the other does, or the rim would leave the box.
  bool merge(Index a, Index b) {
    a = (*this)(a);
    b = (*this)(b);
    if (a == b) return false;
    if (a > b) std::swap(a, b);
    const unsigned walls_a = walls_.walls_at(mesh_.points[a]), walls_b = walls_.walls_at(mesh_.points[b]);
    if (walls_b & ~walls_a) {
      if (walls_a & ~walls_b) return false;
      std::swap(a, b);
    }
    target_[b] = a;
    involved_.insert(involved_.end(), {a, b});
    return true;
  }

 private:
  const PolygonMesh& mesh_;
  const Box& walls_;
  Buffer<Index> target_;
  std::vector<Index> involved_;
};

// Pairs of vertices that are equal as `Real`. Such vertices share a spatial key, so they lie in one run.
template <class Real>
std::vector<Pair> find_twins(Job& job, const PolygonMesh& mesh, const Box& walls) {
  const SpatialKey spatial_key(walls);
  const std::size_t count = mesh.points.size();
  Buffer<std::uint32_t> keys(count);
  for_each_index(job, count, [&](std::size_t vertex) { keys[vertex] = spatial_key(mesh.points[vertex]); });
  const auto rounded = [&](Index vertex) {
    const Point& point = mesh.points[vertex];
    return std::array<Real, 3>{Real(point[0]), Real(point[1]), Real(point[2])};
  };
  return collect<Pair>(job, count, [&](std::size_t first, std::vector<Pair>& twins) {
    if (first > 0 && keys[first - 1] == keys[first]) return;
    Index last = Index(first + 1);
    while (last < count && keys[last] == keys[first]) ++last;
    if (last - first <= 32) {
      for (Index a = Index(first); a < last; ++a)
        for (Index b = a + 1; b < last; ++b)
          if (Real(mesh.points[a][0]) == Real(mesh.points[b][0]) && rounded(a) == rounded(b)) twins.emplace_back(a, b);
      return;
    }
    std::vector<std::pair<std::array<Real, 3>, Index>> run;
    for (Index vertex = Index(first); vertex < last; ++vertex) run.emplace_back(rounded(vertex), vertex);
    std::sort(run.begin(), run.end());
    for (std::size_t at = 1; at < run.size(); ++at)
      if (run[at].first == run[at - 1].first) twins.emplace_back(run[at - 1].second, run[at].second);
  });
}

enum Mark : char { kUntouched, kWhole, kChanged };

// The faces, each once and in order, with a corner for which `test(first, corner, next)` holds: these are places
// in `mesh.corners`. One flat loop, since a loop for each face would mispredict its end.
template <class Test>
std::vector<Index> faces_where(Job& job, const PolygonMesh& mesh, const Test& test) {
  return collect_slices<Index>(job, mesh.faces(), [&](std::size_t begin, std::size_t end, std::vector<Index>& found) {
    const Index* start = mesh.starts.data() + begin;
    for (Index corner = *start, stop = mesh.starts[end]; corner < stop; ++corner) {
      const bool is_last = corner + 1 == start[1];
      if (test(*start, corner, corner + 1 - is_last * (start[1] - *start)))
        found.push_back(Index(start - mesh.starts.data()));
      start += is_last;
    }
    found.erase(std::unique(found.begin(), found.end()), found.end());
  });
}

std::vector<Index> faces_with(Job& job, const PolygonMesh& mesh, const std::vector<Mark>& marks, Mark least) {
  return collect_slices<Index>(job, mesh.faces(), [&](std::size_t face, std::size_t end, std::vector<Index>& found) {
    const auto is_marked = [&](Index vertex) { return marks[vertex] >= least; };
    for (const Index *at, *stop = mesh.begin(end); (at = std::find_if(mesh.begin(face), stop, is_marked)) != stop;
         ++face) {
      face = std::upper_bound(&mesh.starts[face], &mesh.starts[end], at - mesh.corners.data()) - mesh.starts.data() - 1;
      found.push_back(Index(face));
    }
  });
}

std::vector<Mark> marks_of(const PolygonMesh& mesh, const std::vector<Index>& vertices, Mark mark) {
  std::vector<Mark> marks(mesh.points.size(), kUntouched);
  for (const Index vertex : vertices) marks[vertex] = mark;
  return marks;
}

// Shortest first, and only while the survivors are still that close, so that no chain runs away.
// `faces` are those that had a short edge before any merging.
void collapse_short_edges(Job& job, const PolygonMesh& mesh, std::vector<Index> faces, double distance,
                          Merges& merges) {
  const auto squared_length = [&](Index a, Index b) {
    const Vec3 step = mesh.points[a] - mesh.points[b];
    return dot(step, step);
  };
  const auto merged_faces = [&] {
    return faces_with(job, mesh, marks_of(mesh, merges.involved(), kChanged), kChanged);
  };
  if (!merges.involved().empty())
    for (const Index face : merged_faces()) faces.push_back(face);
  using Edge = std::tuple<double, Index, Index>;
  for (;; faces = merged_faces()) {
    std::vector<Edge> edges = collect<Edge>(job, faces.size(), [&](std::size_t index, std::vector<Edge>& found) {
      Index from = merges(mesh.end(faces[index])[-1]);
      for (const Index* at = mesh.begin(faces[index]); at != mesh.end(faces[index]); ++at) {
        const Index to = merges(*at);
        const double length = squared_length(from, to);
        if (length < distance * distance && from != to)
          found.emplace_back(length, std::min(from, to), std::max(from, to));
        from = to;
      }
    });
    std::sort(edges.begin(), edges.end());
    bool merged = false;
    for (const auto& [length, a, b] : edges)
      if (squared_length(merges(a), merges(b)) < distance * distance) merged |= merges.merge(a, b);
    if (!merged) return;
  }
}

// A face on a wall that looks into the box belongs to a solid that lies outside it.
bool looks_in_from_wall(const Index* first, const Index* last, const Buffer<Point>& points, const Box& walls) {
  unsigned shared = ~0u;
  for (const Index* at = first; at != last && shared; ++at) shared &= walls.walls_at(points[*at]);
  if (!shared) return false;
  const int wall = __builtin_ctz(shared);
  Point normal{};
  for (const Index* at = first + 2; at < last; ++at)
    normal = normal + cross(points[at[-1]] - points[*first], points[*at] - points[*first]);
  return (wall & 1 ? -1 : 1) * normal[wall >> 1] > 0;
}

// Puts back, unmerged, the connected sets of `before` of which nothing is left in `after`.
int restore_vanished(const std::vector<Face>& before, const Merges& merges, std::vector<Face>& after) {
  std::unordered_map<Index, Index> local;
  for (const Face& face : before)
    for (const Index vertex : face) local.try_emplace(merges(vertex), Index(local.size()));
  DisjointSets parts(local.size());
  for (const Face& face : before)
    for (const Index vertex : face) parts.attach(local[merges(vertex)], local[merges(face[0])]);
  std::unordered_set<Index> alive, restored;
  for (const Face& face : after) alive.insert(parts.find(local[face[0]]));
  for (const Face& face : before) {
    const Index part = parts.find(local[merges(face[0])]);
    if (alive.count(part)) continue;
    restored.insert(part);
    after.push_back(face);
  }
  return int(restored.size());
}

// Swaps the faces `old` for `fresh`. Copies follow their originals, and unused vertices go.
void replace_faces(Job& job, PolygonMesh& mesh, const std::vector<Index>& old, const std::vector<Face>& fresh,
                   const std::vector<Index>& copies, const std::vector<Mark>& marks) {
  const std::size_t vertices = mesh.points.size(), faces = mesh.faces();
  Buffer<Index> uses(vertices);
  for_each_index(job, vertices, [&](std::size_t vertex) { uses[vertex] = marks[vertex] == kUntouched; });
  for (const Face& face : fresh)
    for (const Index vertex : face)
      if (vertex < vertices) uses[vertex] = 1;
  std::vector<Index> copy_offsets;
  for (const Index original : copies) copy_offsets.push_back(uses[original]++);
  const Buffer<Index> place = running_total(job, vertices, [&](std::size_t vertex) { return uses[vertex]; });
  release(uses);
  Buffer<Point> points(place.back());
  for_each_index(job, vertices, [&](std::size_t vertex) {
    for (Index at = place[vertex]; at < place[vertex + 1]; ++at) points[at] = mesh.points[vertex];
  });
  mesh.points = std::move(points);

  // The faces that stay are copied in runs, from one that goes to the next.
  std::vector<Index> corners_gone = {0};
  for (const Index face : old) corners_gone.push_back(corners_gone.back() + Index(mesh.end(face) - mesh.begin(face)));
  Index next_face = Index(faces - old.size()), next_corner = mesh.starts.back() - corners_gone.back();
  std::size_t fresh_corners = 0;
  for (const Face& face : fresh) fresh_corners += face.size();
  Buffer<Index> starts(next_face + fresh.size() + 1), corners(next_corner + fresh_corners);
  for_each_slice(job, faces, [&](std::size_t, std::size_t face, std::size_t end) {
    for (std::size_t gone = std::lower_bound(old.begin(), old.end(), face) - old.begin(); face < end; ++gone, ++face) {
      const std::size_t stop = gone < old.size() ? std::min<std::size_t>(old[gone], end) : end;
      std::transform(mesh.begin(face), mesh.begin(stop), corners.begin() + (mesh.starts[face] - corners_gone[gone]),
                     [&](Index vertex) { return place[vertex]; });
      for (; face < stop; ++face) starts[face - gone] = mesh.starts[face] - corners_gone[gone];
    }
  });
  for (const Face& face : fresh) {
    starts[next_face++] = next_corner;
    for (const Index vertex : face)
      corners[next_corner++] =
          vertex < vertices ? place[vertex] : place[copies[vertex - vertices]] + copy_offsets[vertex - vertices];
  }
  starts[next_face] = next_corner;
  mesh.starts = std::move(starts);
  mesh.corners = std::move(corners);
}

// Applies the merges, and repairs the faces around them and around the `suspect` vertices.
int apply(Job& job, PolygonMesh& mesh, const Box& walls, const Merges& merges, const std::vector<Index>& suspect,
          bool keep_components) {
  if (merges.involved().empty() && suspect.empty()) return 0;
  std::vector<Mark> marks = marks_of(mesh, merges.involved(), kChanged);
  for (const Index vertex : suspect) marks[vertex] = kChanged;
  // A neighbour's fan can split too, so all of its faces are needed as well.
  for (const Index face : faces_with(job, mesh, marks, kChanged))
    for (const Index* at = mesh.begin(face); at != mesh.end(face); ++at) marks[*at] = std::max(marks[*at], kWhole);
  const std::vector<Index> old = faces_with(job, mesh, marks, kWhole);

  std::vector<Face> before, faces;
  for (const Index index : old) {
    job.check();
    Face face = before.emplace_back(mesh.begin(index), mesh.end(index));
    for (Index& vertex : face) vertex = merges(vertex);
    append_simple_loops(face, faces);
  }
  cancel_opposite_faces(faces);
  const auto is_outside = [&](const Face& face) {
    return looks_in_from_wall(face.data(), face.data() + face.size(), mesh.points, walls);
  };
  if (!keep_components) faces.erase(std::remove_if(faces.begin(), faces.end(), is_outside), faces.end());
  const int restored = keep_components ? restore_vanished(before, merges, faces) : 0;
  const std::vector<Index> copies =
      separate_fans(faces, mesh.points, [&](Index vertex) { return marks[vertex] != kUntouched; });
  replace_faces(job, mesh, old, faces, copies, marks);
  return restored;
}

template <class Test>
std::vector<Index> vertices_of_faces(Job& job, const PolygonMesh& mesh, const Test& test) {
  return collect<Index>(job, mesh.faces(), [&](std::size_t face, std::vector<Index>& found) {
    if (test(mesh.begin(face), mesh.end(face))) found.insert(found.end(), mesh.begin(face), mesh.end(face));
  });
}

}  // namespace

void remove_degeneracies(Job& job, PolygonMesh& mesh, const Box& walls) {
  Merges merges(job, mesh, walls);
  for (const auto& [a, b] : find_twins<double>(job, mesh, walls)) merges.merge(a, b);
  const auto is_outside = [&](const Index* first, const Index* last) {
    return looks_in_from_wall(first, last, mesh.points, walls);
  };
  std::atomic<bool> reaches_wall{false};
  for_each_index(job, mesh.points.size(), [&](std::size_t vertex) {
    if (walls.walls_at(mesh.points[vertex])) reaches_wall.store(true, std::memory_order_relaxed);
  });
  apply(job, mesh, walls, merges, reaches_wall ? vertices_of_faces(job, mesh, is_outside) : std::vector<Index>(),
        false);
}

int weld(Job& job, PolygonMesh& mesh, const Box& walls, double distance, bool for_float32) {
  Merges merges(job, mesh, walls);
  if (for_float32)
    for (const auto& [a, b] : find_twins<float>(job, mesh, walls)) merges.merge(a, b);
  const std::vector<Index> thin = faces_where(job, mesh, [&](Index first, Index corner, Index next) {
    const auto point = [&](Index at) -> const Point& { return mesh.points[mesh.corners[at]]; };
    const Vec3 step = point(next) - point(corner);
    const bool is_flat = norm1(cross(point(corner) - point(first), point(next) - point(first))) == 0;
    return (dot(step, step) < distance * distance) | (is_flat & (corner != first) & (next != first));
  });
  collapse_short_edges(job, mesh, thin, distance, merges);
  std::vector<Index> suspect;
  for (const Index face : thin)
    if (has_flat_triangle(mesh.begin(face), mesh.end(face), mesh.points))
      suspect.insert(suspect.end(), mesh.begin(face), mesh.end(face));
  return apply(job, mesh, walls, merges, suspect, true);
}

void separate_touching_parts(Job& job, PolygonMesh& mesh, const std::vector<Index>& suspects) {
  const std::vector<Mark> marks = marks_of(mesh, suspects, kWhole);
  const std::vector<Index> old = faces_with(job, mesh, marks, kWhole);
  std::vector<Face> faces;
  for (const Index index : old) faces.emplace_back(mesh.begin(index), mesh.end(index));
  const std::vector<Index> copies =
      separate_fans(faces, mesh.points, [&](Index vertex) { return marks[vertex] != kUntouched; });
  replace_faces(job, mesh, old, faces, copies, marks);
}

double largest_coordinate(Job& job, const PolygonMesh& mesh) {
  std::vector<double> largest(slices_of(mesh.points.size()) + 1);
  for_each_slice(job, mesh.points.size(), [&](std::size_t slice, std::size_t begin, std::size_t end) {
    double most = 0;
    for (std::size_t vertex = begin; vertex < end; ++vertex)
      for (const double value : mesh.points[vertex]) most = std::max(most, std::abs(value));
    largest[slice] = most;
  });
  return *std::max_element(largest.begin(), largest.end());
}

}  // namespace o2m
