#include "cpu/meshes/polygons/repair.h"

#include <map>
#include <unordered_map>
#include <unordered_set>

namespace o2m {
namespace {

Word edge_key(Index from, Index to) { return Word(from) << 32 | to; }
Word undirected_key(Index a, Index b) { return edge_key(std::min(a, b), std::max(a, b)); }

Vec3 area_vector(const Face& face, const Buffer<Point>& points) {
  Point sum{};
  for (std::size_t at = 2; at < face.size(); ++at)
    sum = sum + cross(points[face[at - 1]] - points[face[0]], points[face[at]] - points[face[0]]);
  return sum - Point{};
}

// A half-edge is known by the corner that it leaves.
class HalfEdges {
 public:
  HalfEdges(const std::vector<Face>& faces, const Buffer<Point>& points) : faces_(faces), points_(points) {
    for (Index face = 0; face < faces.size(); ++face) {
      const Index first = Index(edges_.size()), size = Index(faces[face].size());
      for (Index at = 0; at < size; ++at)
        edges_.push_back({faces[face][at], faces[face][(at + 1) % size], face, first + (at + 1) % size, kNone});
    }
    std::vector<std::pair<Word, Index>> order;
    for (Index edge = 0; edge < edges_.size(); ++edge)
      order.emplace_back(undirected_key(edges_[edge].from, edges_[edge].to), edge);
    std::sort(order.begin(), order.end());
    std::vector<Index> bundle;
    for (auto at = order.begin(); at != order.end();) {
      bundle.clear();
      for (const Word key = at->first; at != order.end() && at->first == key; ++at) bundle.push_back(at->second);
      if (bundle.size() > 2) {
        sort_by_angle(bundle);
        bundles_.push_back(bundle);
      }
      pair_up(bundle);
    }
  }

  // For each corner, one corner that stands for its fan.
  DisjointSets fans() {
    for (;;) {
      DisjointSets sets(edges_.size());
      for (Index edge = 0; edge < edges_.size(); ++edge)
        if (edges_[edge].twin != kNone) sets.attach(edge, edges_[edges_[edge].twin].next);
      if (!split_doubled_edges(sets)) return sets;
    }
  }

 private:
  struct Edge {
    Index from, to, face, next, twin;
  };

  bool ascends(Index edge) const { return edges_[edge].from < edges_[edge].to; }

  // Counterclockwise about the edge's ascending direction: each descending face then has its solid
  // ahead of it, and each ascending one behind.
  void sort_by_angle(std::vector<Index>& bundle) const {
    const Edge& first = edges_[bundle[0]];
    Vec3 axis = points_[std::max(first.from, first.to)] - points_[std::min(first.from, first.to)];
    axis = (1 / std::sqrt(dot(axis, axis))) * axis;
    const auto into_face = [&](Index edge) {
      return cross(area_vector(faces_[edges_[edge].face], points_), (ascends(edge) ? 1 : -1) * axis);
    };
    const Vec3 zero = into_face(bundle[0]), quarter = cross(axis, zero);
    std::vector<std::pair<double, Index>> angles;
    for (const Index edge : bundle) {
      const double angle = std::atan2(dot(into_face(edge), quarter), dot(into_face(edge), zero));
      angles.emplace_back(std::isnan(angle) ? 0 : angle, edge);
    }
    std::sort(angles.begin(), angles.end());
    for (std::size_t at = 0; at < bundle.size(); ++at) bundle[at] = angles[at].second;
  }

  // Matches the faces like brackets, around the edge twice.
  void pair_up(const std::vector<Index>& bundle) {
    waiting_.clear();
    for (std::size_t step = 0; step < 2 * bundle.size(); ++step) {
      const Index edge = bundle[step % bundle.size()];
      if (!ascends(edge)) {
        if (step < bundle.size()) waiting_.push_back(edge);
      } else if (edges_[edge].twin == kNone && !waiting_.empty()) {
        join(edge, waiting_.back());
        waiting_.pop_back();
      }
    }
  }

  void join(Index edge, Index twin) {
    edges_[edge].twin = twin;
    if (twin != kNone) edges_[twin].twin = edge;
  }

  // Two sheets can share an edge and both of its ends' fans. Trading their twins splits those fans.
  bool split_doubled_edges(DisjointSets& fans) {
    std::unordered_set<Index> changed;
    for (const std::vector<Index>& bundle : bundles_) {
      const Index from = edges_[bundle[0]].from, to = edges_[bundle[0]].to;
      std::unordered_map<Word, Index> seen;
      for (const Index edge : bundle) {
        if (changed.count(from) || changed.count(to)) break;
        const auto [at, is_new] = seen.try_emplace(edge_key(fans.find(edge), fans.find(edges_[edge].next)), edge);
        if (is_new) continue;
        const Index other = at->second, twin = edges_[edge].twin;
        join(edge, edges_[other].twin);
        join(other, twin);
        changed.insert({from, to});
      }
    }
    return !changed.empty();
  }

  const std::vector<Face>& faces_;
  const Buffer<Point>& points_;
  std::vector<Edge> edges_;
  std::vector<std::vector<Index>> bundles_;  // of the edges that more than two faces share
  std::vector<Index> waiting_;
};

// The faces whose fan has a diagonal that is also an edge, or another face's diagonal.
std::vector<char> clashing_faces(const std::vector<Face>& faces) {
  std::vector<std::pair<Word, Index>> uses;  // with the face, for a diagonal
  for (Index index = 0; index < faces.size(); ++index) {
    const Face& face = faces[index];
    for (std::size_t at = 0; at < face.size(); ++at) {
      uses.emplace_back(undirected_key(face[at], face[(at + 1) % face.size()]), kNone);
      if (at >= 2 && at + 1 < face.size()) uses.emplace_back(undirected_key(face[0], face[at]), index);
    }
  }
  std::sort(uses.begin(), uses.end());
  std::vector<char> clashes(faces.size());
  for (std::size_t at = 1; at < uses.size(); ++at)
    if (uses[at].first == uses[at - 1].first)
      for (const Index face : {uses[at - 1].second, uses[at].second})
        if (face != kNone) clashes[face] = 1;
  return clashes;
}

void avoid_flat_triangles(Face& face, const Buffer<Point>& points) {
  for (std::size_t turn = 0; turn < face.size() && has_flat_triangle(face.data(), face.data() + face.size(), points);
       ++turn)
    std::rotate(face.begin(), face.begin() + 1, face.end());
}

}  // namespace

bool has_flat_triangle(const Index* first, const Index* last, const Buffer<Point>& points) {
  for (const Index* at = first + 2; at < last; ++at)
    if (norm1(cross(points[at[-1]] - points[*first], points[*at] - points[*first])) == 0) return true;
  return false;
}

void append_simple_loops(const Face& face, std::vector<Face>& loops) {
  Face path;
  for (const Index vertex : face) {
    const auto earlier = std::find(path.begin(), path.end(), vertex);
    if (path.end() - earlier >= 3) loops.emplace_back(earlier, path.end());
    path.erase(earlier, path.end());
    path.push_back(vertex);
  }
  if (path.size() >= 3) loops.push_back(path);
}

void cancel_opposite_faces(std::vector<Face>& faces) {
  std::multimap<Face, std::size_t> waiting;
  for (std::size_t index = 0; index < faces.size(); ++index) {
    Face face = faces[index];
    std::rotate(face.begin(), std::min_element(face.begin(), face.end()), face.end());
    Face opposite = face;
    std::reverse(opposite.begin() + 1, opposite.end());
    if (const auto match = waiting.find(opposite); match != waiting.end()) {
      faces[index].clear();
      faces[match->second].clear();
      waiting.erase(match);
    } else {
      waiting.emplace(std::move(face), index);
    }
  }
  faces.erase(std::remove(faces.begin(), faces.end(), Face{}), faces.end());
}

std::vector<Index> separate_fans(std::vector<Face>& faces, const Buffer<Point>& points,
                                 const std::function<bool(Index)>& is_whole) {
  for (Face& face : faces)
    if (std::all_of(face.begin(), face.end(), is_whole)) avoid_flat_triangles(face, points);
  for (;;) {
    DisjointSets fans = HalfEdges(faces, points).fans();
    std::vector<Face> separated = faces;
    std::vector<Index> copies;
    std::size_t corners = 0;
    for (const Face& face : faces) corners += face.size();
    std::vector<Index> vertex_of_fan(corners, kNone);
    std::vector<bool> is_taken(points.size());
    Index corner = 0;
    for (Face& face : separated)
      for (Index& vertex : face) {
        Index& own = vertex_of_fan[fans.find(corner++)];
        if (!is_whole(vertex)) continue;
        if (own == kNone) {
          own = is_taken[vertex] ? Index(points.size() + copies.size()) : vertex;
          if (is_taken[vertex]) copies.push_back(vertex);
          is_taken[vertex] = true;
        }
        vertex = own;
      }

    const std::vector<char> clashes = clashing_faces(separated);
    if (std::find(clashes.begin(), clashes.end(), 1) == clashes.end()) {
      faces = std::move(separated);
      return copies;
    }
    // As triangles, their diagonals are edges like any other, and the next round sorts them out.
    for (std::size_t index = 0; index < clashes.size(); ++index)
      for (; clashes[index] && faces[index].size() > 3; faces[index].pop_back())
        faces.push_back({faces[index].front(), faces[index].end()[-2], faces[index].back()});
    cancel_opposite_faces(faces);
  }
}

}  // namespace o2m
