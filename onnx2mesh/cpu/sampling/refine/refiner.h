// Splits tetrahedra, round by round, until every piece stands, no valley hides a part, and every sample is explained.
#pragma once

#include <stdexcept>

#include "cpu/sampling/refine/verdicts.h"

namespace o2m {

struct TooManySamples : std::runtime_error {
  TooManySamples() : std::runtime_error("the surface needs too many samples") {}
};

// A value that was taken apart from the tetrahedra.
struct Sample {
  Point point;
  double value;
};

class Refiner {
 public:
  // `most` limits the vertices and roots together.
  Refiner(Samples& samples, std::size_t most, Counters& counters)
      : samples_(samples), creases_(samples), most_(most), counters_(counters) {}

  // From the first grid.
  void run();
  // Around samples that the mesh does not explain, until it does.
  void explain(const std::vector<Sample>& unexplained) { refine({}, unexplained); }
  // Whether a sample lies on the wrong side of the mesh, or is much nearer to the level than the values around it.
  bool is_unexplained(const Sample& sample) const;

 private:
  void refine(std::vector<Index> fresh, std::vector<Sample> unexplained);
  // Adds what cannot be cut to `faults` or to `halved`.
  std::vector<Cut> find_cuts(const std::vector<Index>& fresh, std::vector<Fault>& faults, std::vector<Edge>& halved);
  std::vector<Edge> edges_to_halve(const std::vector<Fault>& faults, const std::vector<Cut>& cuts) const;

  Samples& samples_;
  CreaseFinder creases_;
  const std::size_t most_;
  Counters& counters_;
};

}  // namespace o2m
