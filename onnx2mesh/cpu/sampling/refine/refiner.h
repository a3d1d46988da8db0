// Splits tetrahedra, round by round, until every piece stands, no valley hides a part, and every sample is explained.
#pragma once

#include <stdexcept>

#include "cpu/sampling/cover/descent.h"
#include "cpu/sampling/refine/verdicts.h"

namespace o2m {

struct TooManySamples : std::runtime_error {
  TooManySamples() : std::runtime_error("the surface needs too many samples") {}
};

class Refiner {
 public:
  // `most` limits the vertices and roots together.
  Refiner(Samples& samples, std::size_t most, Counters& counters)
      : samples_(samples), creases_(samples), most_(most), counters_(counters) {}

  // From the first grid.
  void run();
  // Around samples that lie on the wrong side of the mesh, until they do not.
  void explain(const std::vector<Sample>& unexplained) { refine({}, unexplained); }

  // Of tetrahedra whose corners have changed sides. Nothing is cut, since that would find the old sides again.
  void renew(const std::vector<Index>& changed, bool may_split);

  // What the mesh makes of a sample: it lies on the wrong side, or is much nearer to the level than the values around
  // it.
  enum Finding : char { kExplained, kOnWrongSide, kFallsShort };
  // A sample that was sought out is held to half the tolerance, and one that is being explained to no leeway at all
  // outside the crossed tetrahedra. Else refining would stop just short of its part.
  enum Strictness { kLenient, kSoughtOut, kBeingExplained };
  Finding examine(const Sample& sample, Strictness strictness) const;

 private:
  void refine(std::vector<Index> fresh, std::vector<Sample> unexplained, bool cuts_edges = true);
  // Adds what cannot be cut to `faults` or to `halved`.
  std::vector<Cut> find_cuts(const std::vector<Index>& fresh, std::vector<Fault>& faults, std::vector<Edge>& halved);
  std::vector<Edge> edges_to_halve(const std::vector<Fault>& faults, const std::vector<Cut>& cuts) const;

  Samples& samples_;
  CreaseFinder creases_;
  const std::size_t most_;
  Counters& counters_;
};

}  // namespace o2m
