#include "cpu/meshes/decimate/half_edges.h"

#include <numeric>

namespace o2m {

HalfEdgeMesh::HalfEdgeMesh(Job& job, Buffer<Triangle> triangles, std::size_t vertices)
    : triangles_(std::move(triangles)),
      twins_(3 * triangles_.size()),
      leaving_(vertices),
      kinds_(vertices),
      is_live_(triangles_.size(), true) {
  constexpr Index kSpan = 2048;
  // The half-edges that leave each vertex, by a counting sort in two steps.
  auto spans = distribute_indices<Index>(
      job, twins_.size(), vertices / kSpan + 1,
      [&](std::size_t edge, const auto& put) { put(from(Index(edge)) / kSpan, Index(edge)); });
  constexpr Index kFew = 8;
  Buffer<Index> ends(vertices + 1), edges(twins_.size()), tips(twins_.size() + kFew);  // `ends` is one place on
  ends[0] = 0;
  std::fill(tips.end() - kFew, tips.end(), kNone);
  for_each_task(job, spans.count(), [&](std::size_t span) {
    const std::size_t base = span * kSpan, last = std::min(vertices, base + kSpan);
    Index* cursors = ends.data() + 1;
    std::fill(cursors + base, cursors + last, 0);
    for (const Index* edge = spans.begin(span); edge != spans.end(span); ++edge) ++cursors[from(*edge)];
    std::exclusive_scan(cursors + base, cursors + last, cursors + base, Index(spans.starts[span]));
    for (const Index* edge = spans.begin(span); edge != spans.end(span); ++edge)
      edges[cursors[from(*edge)]] = *edge, tips[cursors[from(*edge)]++] = to(*edge);
    for (std::size_t vertex = base, first = spans.starts[span]; vertex < last; first = cursors[vertex++]) {
      leaving_[vertex] = first == cursors[vertex] ? kNone : edges[first];
      if (cursors[vertex] - first <= kFew) continue;
      std::sort(&edges[first], edges.data() + cursors[vertex], [&](Index a, Index b) { return to(a) < to(b); });
      for (std::size_t at = first; at < cursors[vertex]; ++at) tips[at] = to(edges[at]);
    }
  });

  // The place of the half-edge between two vertices, or none unless there is just one.
  const auto only_place = [&](Index start, Index end) {
    Index first = ends[start], count = 0, sum = 0;
    if (ends[start + 1] - first > kFew)
      first = Index(std::lower_bound(&tips[first], &tips[ends[start + 1]], end) - tips.data());
    const int left = int(ends[start + 1] - first);
    const Index* few = &tips[first];
#pragma GCC unroll 1
    for (int at = 0; at < int(kFew); ++at) {
      const Index match = -Index((few[at] == end) & (at < left));
      count -= match, sum += match & Index(at);
    }
    return count == 1 ? first + sum : kNone;
  };
  const auto has_three_corners = [&](Index edge) {
    const auto [a, b, c] = triangles_[edge / 3];
    return (a != b) & (b != c) & (c != a);
  };
  for_each_index(job, twins_.size(), [&](std::size_t index) {
    const Index edge = Index(index), place = only_place(to(edge), from(edge));
    const bool is_paired = place != kNone && only_place(from(edge), to(edge)) != kNone && has_three_corners(edge) &&
                           has_three_corners(edges[place]);
    twins_[edge] = is_paired ? edges[place] : kNone;
  });
  for_each_index(job, vertices, [&](std::size_t vertex) {
    Index fan = 0, borders = 0;
    if (leaving_[vertex] != kNone)
      around(Index(vertex), [&](Index edge) {
        fan += to(edge) != from(previous(edge));
        borders += twins_[edge] == kNone;
      });
    kinds_[vertex] = fan == 0 || fan != ends[vertex + 1] - ends[vertex] ? kTangled : borders ? kBorder : kInner;
  });
}

void HalfEdgeMesh::rename(Index vertex, Index name) {
  const Index staying = leaving_[vertex] / 3, other = twins_[leaving_[vertex]] / 3;
  around(vertex, [&](Index edge) {
    if (edge / 3 != staying && edge / 3 != other) triangles_[edge / 3][edge % 3] = name;
  });
}

void HalfEdgeMesh::collapse(Index edge) {
  const Index start = from(edge), end = to(edge);
  leaving_[start] = edge;
  rename(start, end);
  for (const Index side : {edge, twins_[edge]}) {
    if (side == kNone) continue;
    const Index inward = twins_[next(side)], outward = twins_[previous(side)];
    if (inward != kNone) twins_[inward] = outward;
    if (outward != kNone) twins_[outward] = inward;
    leaving_[from(previous(side))] = inward != kNone ? inward : next(outward);
    leaving_[end] = outward != kNone ? outward : next(inward);
    is_live_[side / 3] = false;
  }
  kinds_[end] = std::max(kinds_[end], kinds_[start]);
}

void HalfEdgeMesh::split(Index edge, Kind kind_of_end) {
  const Index start = from(edge), end = to(edge);
  for (const Index side : {twins_[edge], edge}) {
    if (side == kNone) continue;
    for (const Index own : {next(side), previous(side)})
      if (twins_[own] != kNone) twins_[twins_[own]] = own;
    is_live_[side / 3] = true;
  }
  leaving_[start] = edge;
  leaving_[end] = next(edge);
  rename(start, start);
  kinds_[end] = kind_of_end;
}

void HalfEdgeMesh::flip(Index edge) {
  const Index twin = twins_[edge], a = from(edge), b = to(edge), c = from(previous(edge)), d = from(previous(twin));
  const Index outer[4] = {twins_[next(edge)], twins_[previous(edge)], twins_[next(twin)], twins_[previous(twin)]};
  const auto set = [&](Index own, Index start, Index other) {
    triangles_[own / 3][own % 3] = start;
    leaving_[start] = own;
    link(own, other);
  };
  set(edge, d, twin), set(next(edge), c, outer[1]), set(previous(edge), a, outer[2]);
  set(twin, c, edge), set(next(twin), d, outer[3]), set(previous(twin), b, outer[0]);
}

Index HalfEdgeMesh::add_face(const Triangle& corners) {
  const Index first = Index(twins_.size());
  triangles_.push_back(corners);
  is_live_.push_back(true);
  for (Index at = 0; at < 3; ++at) twins_.push_back(kNone), leaving_[corners[at]] = first + at;
  return first;
}

void HalfEdgeMesh::insert_on_edge(Index edge) {
  const Index middle = Index(leaving_.size()), twin = twins_[edge];
  leaving_.push_back(kNone);
  kinds_.push_back(twin == kNone ? kBorder : kInner);
  // A face keeps its half at the start of its own half-edge. This gives the other half's, from the middle on.
  const auto halve = [&](Index side) {
    const Index made = add_face({middle, to(side), from(previous(side))});
    link(made + 1, twins_[next(side)]);
    link(made + 2, next(side));
    triangles_[side / 3][next(side) % 3] = middle;
    return made;
  };
  const Index rest = halve(edge);
  if (twin != kNone) link(edge, halve(twin)), link(twin, rest);
}

void HalfEdgeMesh::insert_in_face(Index face) {
  const Index middle = Index(leaving_.size()), own = 3 * face;
  const auto [a, b, c] = triangles_[face];
  leaving_.push_back(kNone);
  kinds_.push_back(kInner);
  const Index second = add_face({b, c, middle}), third = add_face({c, a, middle});
  link(second, twins_[own + 1]), link(third, twins_[own + 2]);
  link(second + 2, own + 1), link(third + 1, own + 2), link(second + 1, third + 2);
  triangles_[face][2] = middle;
}

}  // namespace o2m
