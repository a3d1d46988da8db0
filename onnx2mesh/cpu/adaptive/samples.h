// What is known of the field: its values on the lattice, and its roots on the edges that cross the surface.
#pragma once

#include "cpu/adaptive/lattice.h"

namespace o2m {

// A split diamond, by the indices of its corners in the lattice; none for those outside the box.
struct Star {
  std::array<Index, Diamond::kMostCorners> corners;
  unsigned outside;  // a bit for each corner where the field is positive
  unsigned present;
};

struct Samples {
  explicit Samples(const Box& box) : lattice(box) {}

  Star star_of(const Diamond& diamond) const;
  // A bit for each of the diamond's tetrahedra that is in the box and not split.
  unsigned leaves_of(const Diamond& diamond, const Star& star) const;

  // The root between two points of opposite sign. If they have none, the ends of the part of their edge that
  // needs one are left in `from` and `to`.
  Index root_between(Index& from, Index& to) const;

  Lattice lattice;
  std::vector<Point> positions;
  std::vector<double> values;
  PlaceMap root_of_edge;  // by the edge's middle
  std::vector<Point> roots;
};

inline unsigned bits_of(const std::array<int, 4>& corners) {
  return 1u << corners[0] | 1u << corners[1] | 1u << corners[2] | 1u << corners[3];
}

inline bool is_crossed(const Star& star, unsigned corners) { return star.outside & corners && ~star.outside & corners; }

// Calls `visit(a, b)` for each edge between a corner outside and one inside.
template <class Visit>
void for_each_crossed_edge(const Diamond& diamond, const Star& star, const Visit& visit) {
  const auto test = [&](int a, int b) {
    if (star.present >> b & 1 && (star.outside >> a ^ star.outside >> b) & 1) visit(a, b);
  };
  test(0, 1);
  test(0, 2);
  for (int at = 0; at < diamond.ring; ++at) {
    const int corner = Diamond::kRing + at;
    if (!(star.present >> corner & 1)) continue;
    for (const int other : {0, 1, 2, Diamond::kRing + (at + 1) % diamond.ring}) test(corner, other);
  }
}

template <class Visit>
void for_each_bit(unsigned bits, const Visit& visit) {
  for (; bits; bits &= bits - 1) visit(__builtin_ctz(bits));
}

}  // namespace o2m
