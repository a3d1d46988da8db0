// Holds new faces within a distance of the original mesh, both ways.
//
// Each new vertex has an anchor on the original. Each new edge has a fence: a plane through its two
// anchors that stands upright on the surface. The fences cut the original into one patch for each new
// face. Distance from a triangle is convex, so a patch is close to its face if the corners of its pieces
// are. And if the patch's outline runs from anchor to anchor, close to the face's edges, then the patch
// lies over all of the face, which is as close to it in turn.
#pragma once

#include "cpu/meshes/decimate/half_edges.h"

namespace o2m {

struct Anchor {
  Point point;
  Vec3 up;
  Index face;      // of the original, that holds `point`
  bool is_placed;  // if not, `face` is only somewhere near
};

struct Reference {
  // The nearest point of the original that can be reached by going downhill from a face.
  Anchor anchor_for(const Point& point, Vec3 up, Index face) const;

  HalfEdgeMesh mesh;
  Buffer<Point> points;
  double distance;
};

struct NewFace {
  Corners corners;
  std::array<const Anchor*, 3> anchors;
  std::array<bool, 3> corner_on_border, edge_on_border;  // edge i leaves corner i
};

// One thread's scratch for that test.
class PatchCheck {
 public:
  bool is_close(const Reference& reference, const NewFace& face);

 private:
  bool flood(const Reference& reference, const NewFace& face);
  bool is_seen(Index face) const { return test_bit(seen_.data(), int(face)); }

  Buffer<Index> queue_;
  std::size_t queued_ = 0;
  std::vector<Word> seen_;  // a bit for each face in `queue_`
};

}  // namespace o2m
