// A triangle mesh's connectivity, with an edge collapse that can be taken back.
//
// Half-edge 3f + i runs from corner i of face f to the next corner.
#pragma once

#include "cpu/spatial/order.h"

namespace o2m {

class HalfEdgeMesh {
 public:
  enum Kind : char { kInner, kBorder, kTangled };  // a tangled vertex has no single fan of faces

  HalfEdgeMesh() = default;
  HalfEdgeMesh(Job& job, Buffer<Triangle> triangles, std::size_t vertices);

  static Index next(Index edge) { return edge % 3 == 2 ? edge - 2 : edge + 1; }
  static Index previous(Index edge) { return edge % 3 == 0 ? edge + 2 : edge - 1; }
  Index from(Index edge) const { return corners()[edge]; }
  Index to(Index edge) const { return from(next(edge)); }
  Index twin(Index edge) const { return twins_[edge]; }
  Kind kind(Index vertex) const { return kinds_[vertex]; }
  Index any_edge(Index vertex) const { return leaving_[vertex]; }
  const Buffer<Triangle>& triangles() const { return triangles_; }
  bool has_face(Index face) const { return is_live_[face]; }

  [[gnu::always_inline]] void prefetch(Index edge) const {
    __builtin_prefetch(corners() + edge), __builtin_prefetch(&twins_[edge]);
  }

  // Calls `visit(edge)` for each half-edge that leaves the vertex, one for each of its faces.
  template <class Visit>
  void around(Index vertex, const Visit& visit) const {
    const Index start = leaving_[vertex];
    Index edge = start;
    do {
      visit(edge);
      edge = twins_[previous(edge)];
    } while (edge != start && edge != kNone);
    if (edge == kNone)
      for (edge = twins_[start]; edge != kNone; edge = twins_[next(edge)]) visit(next(edge));
  }

  // Calls `visit(neighbour)` once for each.
  template <class Visit>
  void for_each_neighbour(Index vertex, const Visit& visit) const {
    around(vertex, [&](Index edge) {
      visit(to(edge));
      if (twins_[previous(edge)] == kNone) visit(from(previous(edge)));
    });
  }

  // Merges the edge's start into its end. The faces that go keep their data, for `split`.
  void collapse(Index edge);
  // Takes that back, once every later collapse of the faces around it has been taken back.
  void split(Index edge, Kind kind_of_end);

  // Joins the tips of an inner edge's two faces instead. The same half-edge number is then the new edge's.
  void flip(Index edge);
  // Each adds the next vertex: on an edge, or within a face.
  void insert_on_edge(Index edge);
  void insert_in_face(Index face);

 private:
  void link(Index edge, Index other) {
    twins_[edge] = other;
    if (other != kNone) twins_[other] = edge;
  }
  // Gives the first half-edge of a new face, which has no twins yet.
  Index add_face(const Triangle& corners);

  const Index* corners() const { return reinterpret_cast<const Index*>(triangles_.data()); }
  void rename(Index vertex, Index name);

  Buffer<Triangle> triangles_;
  Buffer<Index> twins_, leaving_;
  Buffer<Kind> kinds_;
  std::vector<char> is_live_;
};

}  // namespace o2m
