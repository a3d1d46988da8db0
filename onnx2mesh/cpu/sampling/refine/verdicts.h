// Which pieces are near enough to the surface.
//
// A piece stands if it sags by less than the tolerance under a fit that the roots around it agree with, and the field
// confirms that where they agree less well. At a crease, where no fit holds, the field must confirm the flat piece
// itself.
#pragma once

#include "cpu/sampling/refine/creases.h"

namespace o2m {

// A tetrahedron whose edges are to be halved, if they are longer than `longest`.
struct Fault {
  // Edges within a tenth of the longest count as equal. Those under 0.55 of it belong to the next size but one.
  Fault(const Tetrahedra& cells, Index number, double wanted_span, bool has_a_crease = false)
      : cell(number),
        longest(float(std::clamp(wanted_span, 0.55 * cells.span(cell), 0.9 * cells.span(cell)))),
        is_creased(has_a_crease) {}

  Index cell;
  float longest;
  bool is_creased;
};

struct Verdict {
  std::vector<Fault> faults;
  double pieces_to_come;  // at least, where the surface is smooth
};

// Of the latest pieces, which are those of the `crossed` tetrahedra. Those that stand get their peak and their doubt.
Verdict judge(Samples& samples, CreaseFinder& creases, const std::vector<Index>& crossed, Counters& counters);

}  // namespace o2m
