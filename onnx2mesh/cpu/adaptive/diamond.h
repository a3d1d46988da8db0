// Longest-edge bisection of a grid's tetrahedra, in integers.
//
// All the tetrahedra around one longest edge, the spine, are a diamond, which is split at the spine's middle. That
// point names the diamond, and its coordinates alone give the diamond's corners. So the whole refinement is
// the set of those points, and needs no list of tetrahedra.
#pragma once

#include <array>

#include "kernels/portable.h"

namespace o2m {

using Place = std::array<int, 3>;

// The width of a cell of the coarsest grid. Fifteen of them fit a key's 21 bits.
constexpr int kCellWidth = 1 << 17;

inline Word key_of(const Place& place) { return Word(place[0]) << 42 | Word(place[1]) << 21 | Word(place[2]); }
inline Place middle_of(const Place& a, const Place& b) {
  return {(a[0] + b[0]) / 2, (a[1] + b[1]) / 2, (a[2] + b[2]) / 2};
}

// Half the width of the cube, square or edge whose middle the place is.
inline int scale_of(const Place& place) {
  const int bits = place[0] | place[1] | place[2] | kCellWidth;
  return bits & -bits;
}

struct Diamond {
  // Corner 0 is the middle, 1 and 2 end the spine, and the ring follows. The odd ones of the ring are the
  // middles of the diamonds that must be split first.
  static constexpr int kRing = 3, kMostCorners = kRing + 8;

  explicit Diamond(const Place& middle) {
    const int scale = scale_of(middle);
    int spanned[3], flat[3], spans = 0, flats = 0;
    Place end;
    for (int axis = 0; axis < 3; ++axis) {
      (middle[axis] & scale ? spanned[spans++] : flat[flats++]) = axis;
      end[axis] = !(middle[axis] & scale) ? 0 : (middle[axis] + scale) & 2 * scale ? scale : -scale;
    }
    corners.fill(middle);
    for (int axis = 0; axis < 3; ++axis) {
      corners[1][axis] += end[axis];
      corners[2][axis] -= end[axis];
    }
    is_cube = spans == 3;
    ring = is_cube ? 6 : spans == 2 ? 4 : 8;
    for (int at = 0; at < ring; ++at) {
      Place& corner = corners[kRing + at];
      if (is_cube) {
        constexpr int kSigns[6] = {1, -1, -1, -1, 1, 1};
        for (int axis = 0; axis < 3; ++axis) corner[axis] += end[axis] * kSigns[(at + 2 * axis) % 6];
      } else if (spans == 2) {
        constexpr int kAlong[4] = {1, 0, -1, 0}, kAcross[4] = {0, 1, 0, -1};
        corner[spanned[0]] += kAlong[at] * end[spanned[0]];
        corner[spanned[1]] -= kAlong[at] * end[spanned[1]];
        corner[flat[0]] += kAcross[at] * scale;
      } else {
        constexpr int kCircle[8] = {1, 1, 1, 0, -1, -1, -1, 0};
        corner[flat[0]] += kCircle[at] * scale;
        corner[flat[1]] += kCircle[(at + 2) % 8] * scale;
      }
    }
  }

  // Splitting leaves two tetrahedra for each step of the ring.
  int tetrahedra() const { return 2 * ring; }
  std::array<int, 4> tetrahedron(int index) const {
    return {0, 1 + index % 2, kRing + index / 2, kRing + (index / 2 + 1) % ring};
  }
  // The middle of that tetrahedron's longest edge, which names the next diamond that it is in.
  Place child_of(int index) const {
    const std::array<int, 4> own = tetrahedron(index);
    const int parity = is_cube && own[1] == 1;
    return middle_of(corners[own[1]], corners[(own[2] - kRing) % 2 == parity ? own[2] : own[3]]);
  }

  std::array<Place, kMostCorners> corners;
  int ring;
  bool is_cube;
};

}  // namespace o2m
