// Points of the true surface, each listed under a face that is close to it, as in Klein, Liebich and Strasser's "Mesh
// Reduction with Error Control" (1996). A collapse must find a new face for each point of the faces that it changes.
#pragma once

#include "cpu/spatial/tree.h"

namespace o2m {

// What is known of the true surface over one face of the mesh that was sampled from it.
struct Evidence {
  Point peak;  // on the surface
  bool has_peak;
  float lift;   // the surface's mean height above the face
  float doubt;  // in tolerances: how far the surface may stray between the vertices and the peaks
};

// A mesh that stands for a surface.
struct Testimony {
  Box box;
  const Evidence* evidence;        // for each face
  bool checks_every_face = false;  // against the input, and not only those at sharp places
};

struct WitnessLists {
  struct Entry {
    float place[3];
    float allowed;  // its squared distance; more than the limit's if it was further off to begin with
    Index next;
  };

  void put(Index place, const Point& point, Index face, double allowed) {
    entries[place] = {
        {float(point[0]), float(point[1]), float(point[2])}, float(allowed), std::exchange(first[face], place)};
  }
  void add(const Point& point, Index face, double allowed) {
    entries.emplace_back();
    put(Index(entries.size() - 1), point, face, allowed);
  }

  Buffer<Index> first;  // for each face
  Buffer<Entry> entries;
};

// One thread's scratch for moving witnesses from the faces around a collapse to those that it leaves.
class WitnessCheck {
 public:
  void clear() { faces_.clear(), gone_.clear(); }
  void add_face(Index face, const Corners& corners);
  void add_face_that_goes(Index face) { gone_.push_back(face); }
  // Whether every witness is close to one of the new faces. If so, `move_witnesses` lists it there.
  bool finds_homes(const WitnessLists& lists, float leeway = 1);
  void move_witnesses(WitnessLists& lists) const;

 private:
  using Floats = float __attribute__((vector_size(16)));
  using Vectors = std::array<Floats, 3>;

  // Four faces side by side, so that a point is measured against all of them without a branch.
  struct Group {
    void prepare();
    Floats squared_distances(const float* point) const;

    Vectors corners[3];
    Vectors axes[3];  // from the first corner: along the first edge, across it, and the normal
    struct {
      Floats middle[2], direction[2], half_length;
    } edges[3];  // in the first two of those axes
  };

  std::vector<Group> groups_;
  std::vector<Index> faces_, gone_;
  std::vector<std::pair<Index, Index>> moves_;  // a witness and its new face
};

}  // namespace o2m
