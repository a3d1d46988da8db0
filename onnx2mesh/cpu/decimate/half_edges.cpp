#include "cpu/decimate/half_edges.h"

namespace o2m {

HalfEdgeMesh::HalfEdgeMesh(Job& job, Buffer<Triangle> triangles, std::size_t vertices)
    : triangles_(std::move(triangles)),
      twins_(3 * triangles_.size()),
      leaving_(vertices),
      kinds_(vertices),
      is_live_(triangles_.size(), true) {
  constexpr Index kSpan = 2048;
  struct Link {
    Index to, edge;
  };
  auto links = distribute_indices<Link>(
      job, twins_.size(), vertices / kSpan + 1,
      [&](std::size_t edge, const auto& put) { put(from(Index(edge)) / kSpan, Link{to(Index(edge)), Index(edge)}); });
  Buffer<Index> ends(vertices + 1);  // of each vertex's links, one place on
  ends[0] = 0;
  for_each_task(job, links.count(), [&](std::size_t span) {
    const Index base = Index(span * kSpan);
    Link* link = links.begin(span);
    sort_by_digit(
        link, links.end(span), kSpan, [&](const Link& a) { return from(a.edge) - base; },
        [&](const Link& a, const Link& b) {
          return (Word(from(a.edge)) << 32 | a.to) < (Word(from(b.edge)) << 32 | b.to);
        });
    for (Index vertex = base; vertex < std::min<std::size_t>(vertices, base + kSpan); ++vertex) {
      for (leaving_[vertex] = kNone; link != links.end(span) && from(link->edge) == vertex; ++link)
        leaving_[vertex] = std::min(leaving_[vertex], link->edge);
      ends[vertex + 1] = Index(link - links.items.data());
    }
  });

  const Link* all = links.items.data();
  const auto only_edge = [&](Index start, Index end) {
    const Link *first = all + ends[start], *last = all + ends[start + 1];
    if (last - first > 16) first = std::partition_point(first, last, [&](const Link& link) { return link.to < end; });
    while (first != last && first->to < end) ++first;
    if (first == last || first->to != end || (first + 1 != last && first[1].to == end)) return kNone;
    const Index tip = from(previous(first->edge));
    return tip == start || tip == end || start == end ? kNone : first->edge;
  };
  for_each_index(job, vertices, [&](std::size_t vertex) {
    for (const Link* link = all + ends[vertex]; link != all + ends[vertex + 1]; ++link)
      twins_[link->edge] = only_edge(Index(vertex), link->to) == kNone ? kNone : only_edge(link->to, Index(vertex));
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

}  // namespace o2m
