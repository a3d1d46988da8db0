// A tree of boxes over triangles. It keeps its own copy of their boxes only.
#pragma once

#include "cpu/spatial/order.h"

namespace o2m {

class TriangleTree {
 public:
  TriangleTree() = default;
  // Over the triangles that `faces` names. Coordinates must be of about unit size.
  TriangleTree(Job& job, const Point* points, const Triangle* triangles, const std::vector<Index>& faces);

  // Calls `visit(face)` for each triangle whose box meets this one's.
  template <class Visit>
  void for_each_near(const Corners& corners, const Visit& visit) const {
    const Extent extent = Extent::of(corners);
    for (Index at = 0; at < nodes_.size();) {
      const Node& node = nodes_[at];
      const bool meets = node.extent.meets(extent);
      if (meets && node.after == at + 1)
        for (Index item = node.first; item < end_of(at); ++item)
          if (items_[item].extent.meets(extent)) visit(items_[item].face);
      at = meets ? at + 1 : node.after;
    }
  }

  // Calls `squared_distance(face)` for each triangle that may be nearer than `best`, the least so far.
  template <class Measure>
  double least_squared_distance(const Point& point, double best, const Measure& squared_distance) const {
    std::pair<Index, double> stack[kDeepest] = {{0, 0}};
    for (int size = !nodes_.empty(); size;) {
      const auto [at, bound] = stack[--size];
      if (bound >= best) continue;
      if (nodes_[at].after == at + 1) {
        for (Index item = nodes_[at].first; item < end_of(at); ++item)
          if (items_[item].extent.squared_distance(point) < best)
            best = std::min(best, squared_distance(items_[item].face));
        continue;
      }
      for (const Index child : {at + 1, nodes_[at + 1].after})
        stack[size++] = {child, nodes_[child].extent.squared_distance(point)};
      if (stack[size - 1].second > stack[size - 2].second) std::swap(stack[size - 1], stack[size - 2]);
    }
    return best;
  }

  // Whether a triangle is nearer to the point than `distance`. The first one ends the search.
  bool has_within(const Point* points, const Triangle* triangles, const Point& point, double distance) const;

 private:
  static constexpr int kDeepest = 72;  // a level for each bit of a key or an index

  struct Extent {
    static Extent of(const Corners& corners);
    void include(const Extent& other);
    bool meets(const Extent& other) const {
      bool apart = false;
      for (int axis = 0; axis < 3; ++axis) apart |= (low[axis] > other.high[axis]) | (high[axis] < other.low[axis]);
      return !apart;
    }
    double squared_distance(const Point& point) const {
      double sum = 0;
      for (int axis = 0; axis < 3; ++axis) {
        const double gap = point[axis] - smaller(larger(point[axis], low[axis]), high[axis]);
        sum += gap * gap;
      }
      return sum;
    }

    float low[3], high[3];
  };
  struct Item {
    Extent extent;
    Index face;
  };
  // In depth-first order: a node's first child follows it, and `after` is the node past all below it.
  struct Node {
    Extent extent;
    Index first, after;
  };

  Index end_of(Index leaf) const { return leaf + 1 < nodes_.size() ? nodes_[leaf + 1].first : Index(items_.size()); }
  Extent build(const Word* keys, Index first, Index end);

  Buffer<Item> items_;
  std::vector<Node> nodes_;
};

// Moves and scales a box to unit size around the origin.
struct UnitFrame {
  explicit UnitFrame(const Box& box) : center(box.center()), size(box.size() > 0 ? box.size() : 1) {}
  Point to_unit(const Point& point) const { return Point{} + (1 / size) * (point - center); }
  Point from_unit(const Point& point) const { return center + size * (point - Point{}); }

  Point center;
  double size;
};

struct MeshView {
  // Throws if a face names a vertex that does not exist, or a coordinate is not finite.
  void check(Job& job) const;

  const Point* points;
  std::size_t vertices;
  const Triangle* triangles;
  std::size_t faces;
};

struct TriangleMesh {
  MeshView view() const { return {points.data(), points.size(), triangles.data(), triangles.size()}; }

  Buffer<Point> points;
  Buffer<Triangle> triangles;
};

struct Nearest {
  Index face;
  double distance;
};

// A mesh made ready for searches.
struct UnitMesh {
  UnitMesh(Job& job, const MeshView& mesh);
  // `hint` is a face that is likely to be near, or none.
  Nearest nearest(const MeshView& mesh, const Point& point, Index hint = kNone) const;
  bool is_within(const MeshView& mesh, const Point& point, double distance) const {
    return tree.has_within(points.data(), mesh.triangles, frame.to_unit(point), distance / frame.size);
  }

  UnitFrame frame;
  Buffer<Point> points;
  TriangleTree tree;
};

// Whether every point of `mesh` is shown to lie within `distance` of `other`. It gives up where that takes too long.
bool lies_within(Job& job, const MeshView& mesh, const MeshView& other, double distance);

// From each point to the nearest triangle.
Buffer<double> distances_to(Job& job, const MeshView& mesh, const Point* points, std::size_t count);

}  // namespace o2m
