#include "cpu/meshes/polygons/topology.h"

#include <cstring>
#include <memory>
#include <numeric>
#include <stdexcept>

namespace o2m {
namespace {

// Vertices are examined in spans of this many, small enough for the cache.
constexpr Index kSpan = 2048;

// A triangle as one of its vertices sees it.
struct Wedge {
  Index from, to;
};

// Lock-free union-find. Parents only ever fall, so a stale read merely lengthens a walk.
class SharedSets {
 public:
  explicit SharedSets(std::size_t count) : parent_(new std::atomic<Index>[count]) {}

  void start(Index item, Index root) { parent_[item].store(root, std::memory_order_relaxed); }
  // True if they were apart.
  bool unite(Index a, Index b) {
    for (;;) {
      a = find(a);
      b = find(b);
      if (a == b) return false;
      if (a < b) std::swap(a, b);
      if (Index expected = a; parent_[a].compare_exchange_strong(expected, b, std::memory_order_relaxed)) return true;
    }
  }

 private:
  Index parent(Index item) const { return parent_[item].load(std::memory_order_relaxed); }
  Index find(Index item) {
    for (Index up; (up = parent(item)) != item;) {
      const Index above = parent(up);
      if (above != up) parent_[item].store(above, std::memory_order_relaxed);
      item = above;
    }
    return item;
  }

  std::unique_ptr<std::atomic<Index>[]> parent_;
};

constexpr int kSlots = 12;

// The common case, quickly: the wedges form one closed fan. `kSlots` of them are readable, and are compared at once.
bool is_closed_fan(Index vertex, const Index* from, const Index* to, int count) {
  typedef Index Four __attribute__((vector_size(16)));
  Four starts[kSlots / 4], places[kSlots / 4];
  for (int part = 0; part < kSlots / 4; ++part) {
    std::memcpy(&starts[part], from + 4 * part, sizeof(Four));
    places[part] = Four{1, 2, 3, 4} + Index(4 * part);
    places[part] &= Four(places[part] <= Index(count));
  }
  // Each wedge's successor starts where it ends, and following them must pass through all.
  int next[kSlots], faults = 0;
  for (int wedge = 0; wedge < count; ++wedge) {
    Four found{};
    for (int part = 0; part < kSlots / 4; ++part) found |= Four(starts[part] == to[wedge]) & places[part];
    const Index place = found[0] | found[1] | found[2] | found[3];
    next[wedge] = std::min<Index>(place - 1, count - 1);
    faults += (from[next[wedge]] != to[wedge]) | (to[wedge] == vertex);
  }
  int at = next[0];
  for (int step = 1; step < count; ++step, at = next[at]) faults += at == 0;
  return !faults && at == 0 && count > 1;
}

// Union-find within one span.
class SpanSets {
 public:
  SpanSets() { std::iota(std::begin(parent_), std::end(parent_), 0); }
  Index find(Index item) {
    Index root = parent_[parent_[item]];
    while (parent_[root] != root) root = parent_[root] = parent_[parent_[root]];
    return parent_[item] = root;
  }
  // Returns the root of both.
  Index unite(Index root, Index item) {
    const Index other = find(item);
    return parent_[std::max(root, other)] = std::min(root, other);
  }

 private:
  Index parent_[kSpan];
};

void examine_fans(Index vertex, Wedge* first, Wedge* last, const Point* points, const Box& walls, Topology& found) {
  std::sort(first, last, [](const Wedge& a, const Wedge& b) { return a.from < b.from; });
  std::vector<Index> arrivals;
  for (const Wedge* wedge = first; wedge != last; ++wedge) arrivals.push_back(wedge->to);
  std::sort(arrivals.begin(), arrivals.end());
  const Wedge* start = first;
  int repeats = 0;
  for (const Wedge* wedge = first; wedge != last; ++wedge) {
    repeats += wedge->from == vertex || (wedge != first && wedge->from == wedge[-1].from);
    if (std::binary_search(arrivals.begin(), arrivals.end(), wedge->from)) continue;
    start = wedge;
    ++found.rim_edges;
    found.hole_edges += !(walls.walls_at(points[vertex]) & walls.walls_at(points[wedge->from]));
  }
  found.repeated_edges += repeats;
  if (repeats) return found.tangled.push_back(vertex);
  std::ptrdiff_t reached = 1;
  for (const Wedge* wedge = start; reached < last - first; ++reached) {
    const Index to = wedge->to;
    wedge = std::partition_point(first, last, [&](const Wedge& other) { return other.from < to; });
    if (wedge == last || wedge->from != to || wedge == start) break;
  }
  if (reached == last - first) return;
  ++found.pinched_vertices;
  found.tangled.push_back(vertex);
}

}  // namespace

Buffer<Triangle> triangulate(Job& job, const PolygonMesh& mesh) {
  Buffer<Triangle> triangles(mesh.corners.size() - 2 * mesh.faces());
  for_each_index(job, mesh.faces(), [&](std::size_t face) {
    Triangle* triangle = triangles.data() + (mesh.starts[face] - 2 * face);
    for (const Index* at = mesh.begin(face) + 2; at < mesh.end(face); ++at)
      *triangle++ = {*mesh.begin(face), at[-1], *at};
  });
  return triangles;
}

Topology topology_of(Job& job, const Point* points, std::size_t vertices, const Triangle* triangles, std::size_t count,
                     const Box& walls) {
  const std::size_t spans = vertices / kSpan + 1;
  std::vector<Topology> parts(slices_of(count) + spans);
  const Point middle = walls.center();
  for_each_slice(job, count, [&](std::size_t slice, std::size_t begin, std::size_t end) {
    double area = 0, volume = 0;
    for (std::size_t index = begin; index < end; ++index) {
      const auto [a, b, c] = triangles[index];
      if (std::max({a, b, c}) >= vertices) throw std::invalid_argument("a face names a vertex that does not exist");
      const Vec3 normal = cross(points[b] - points[a], points[c] - points[a]);
      area += std::sqrt(dot(normal, normal));
      volume += dot(points[a] - middle, normal);
    }
    parts[spans + slice].area = area / 2;
    parts[spans + slice].volume = volume / 6;
  });

  // Each triangle is listed once for each span that holds any of its vertices.
  auto listed = distribute_indices<Index>(job, count, spans, [&](std::size_t index, const auto& put) {
    const Index a = triangles[index][0] / kSpan, b = triangles[index][1] / kSpan, c = triangles[index][2] / kSpan;
    put(a, Index(index));
    if (b != a) put(b, Index(index));
    if (c != a && c != b) put(c, Index(index));
  });
  SharedSets sets(vertices);
  std::vector<std::vector<Wedge>> bridges(spans);  // edges to other spans
  for_each_task(job, spans, [&](std::size_t span) {
    const Index base = Index(span * kSpan), size = Index(std::min<std::size_t>(kSpan, vertices - base));
    const auto for_each_wedge = [&](const auto& visit) {
      for (const Index* index = listed.begin(span); index != listed.end(span); ++index) {
        const auto [a, b, c] = triangles[*index];
        if (a - base < size) visit(a - base, b, c);
        if (b - base < size) visit(b - base, c, a);
        if (c - base < size) visit(c - base, a, b);
      }
    };
    SpanSets joined;
    for (const Index* index = listed.begin(span); index != listed.end(span); ++index) {
      const auto [a, b, c] = triangles[*index];
      if (a - base >= size) continue;
      Index root = joined.find(a - base);
      for (const Index other : {b, c}) {
        if (other - base < size)
          root = joined.unite(root, other - base);
        else
          bridges[span].push_back({a, other});
      }
    }

    std::vector<Index> ends(size + 1);
    for_each_wedge([&](Index vertex, Index, Index) { ++ends[vertex + 1]; });
    std::partial_sum(ends.begin(), ends.end(), ends.begin());
    std::vector<Index> from(ends[size] + kSlots), to(ends[size]);
    for_each_wedge([&](Index vertex, Index start, Index end) {
      const Index at = ends[vertex]++;
      from[at] = start, to[at] = end;
    });
    Topology part;
    std::vector<Wedge> wedges;
    for (Index vertex = 0, begin = 0; vertex < size; begin = ends[vertex++]) {
      const Index root = joined.find(vertex), valence = ends[vertex] - begin;
      sets.start(base + vertex, base + root);
      part.unused_vertices += !valence;
      part.components += valence && root == vertex;
      if (!valence || (valence <= kSlots && is_closed_fan(base + vertex, &from[begin], &to[begin], valence))) continue;
      wedges.clear();
      for (Index at = begin; at < ends[vertex]; ++at) wedges.push_back({from[at], to[at]});
      examine_fans(base + vertex, wedges.data(), wedges.data() + valence, points, walls, part);
    }
    parts[span] = part;
  });
  for_each_task(job, spans, [&](std::size_t span) {
    for (const auto [from, to] : bridges[span]) parts[span].components -= sets.unite(from, to);
  });

  Topology total;
  for (const Topology& part : parts) {
    for (const auto field : {&Topology::components, &Topology::rim_edges, &Topology::hole_edges,
                             &Topology::repeated_edges, &Topology::pinched_vertices, &Topology::unused_vertices})
      total.*field += part.*field;
    total.tangled.insert(total.tangled.end(), part.tangled.begin(), part.tangled.end());
    total.area += part.area;
    total.volume += part.volume;
  }
  return total;
}

}  // namespace o2m
