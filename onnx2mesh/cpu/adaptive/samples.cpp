#include "cpu/adaptive/samples.h"

namespace o2m {

Star Samples::star_of(const Diamond& diamond) const {
  Star star = {{}, 0, 0};
  for (int corner = 0; corner < Diamond::kRing + diamond.ring; ++corner) lattice.prefetch(diamond.corners[corner]);
  for (int corner = 0; corner < Diamond::kRing + diamond.ring; ++corner) {
    const Index index = star.corners[corner] = lattice.find(diamond.corners[corner]);
    if (index == kNone) continue;
    star.present |= 1u << corner;
    star.outside |= unsigned(values[index] > 0) << corner;
  }
  return star;
}

unsigned Samples::leaves_of(const Diamond& diamond, const Star& star) const {
  unsigned leaves = 0;
  for (int at = 0; at < diamond.tetrahedra(); ++at) lattice.prefetch(diamond.child_of(at));
  for (int at = 0; at < diamond.tetrahedra(); ++at)
    leaves |=
        unsigned(!(bits_of(diamond.tetrahedron(at)) & ~star.present) && lattice.find(diamond.child_of(at)) == kNone)
        << at;
  return leaves;
}

Index Samples::root_between(Index& from, Index& to) const {
  for (;;) {
    const Place middle = middle_of(lattice.place(from), lattice.place(to));
    if (const Index root = root_of_edge.find(middle); root != kNone) return root;
    const Index between = lattice.find(middle);
    if (between == kNone) return kNone;
    ((values[between] > 0) == (values[from] > 0) ? from : to) = between;
  }
}

}  // namespace o2m
