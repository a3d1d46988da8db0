// Guesses which units the surface crosses in a box, from their values where it crosses the edges of a small lattice.
// Keeping a unit makes every cell dearer; missing one means marching the box again.
#pragma once

#include "cpu/exact/network/evaluate.h"

namespace o2m {

// Which units to keep when folding a box on a guess. The others are frozen as `state` has them.
struct Guess {
  int count() const;
  // Keeps the units in which a cell of the surface differs from `state`.
  void include(const Word* other);

  std::vector<Word> state, kept;
  std::vector<Word> in_box;  // the units that seem to change sign anywhere in the box
};

class Guesser {
 public:
  explicit Guesser(const BoxedNet& boxed);

  void guess(const Box& box, Guess& guess);

 private:
  struct Crossing {
    int from, to;  // lattice points
  };

  // The lattice has `side` points along each axis. A unit is kept if it comes within a share `along` of its range along
  // the surface, plus a share `across` of its change across it, of zero.
  struct Recipe {
    int side;
    float along, across;
  };
  static constexpr Recipe kFine = {3, 0.15f, 0.12f}, kCoarse = {2, 0.15f, 0.05f};

  void sample_lattice(const Box& box);
  void sample_surface();

  const Net& whole_;
  const Recipe recipe_;
  Float32Evaluator lattice_, surface_;
  std::vector<Point> points_, probes_;
  std::vector<Crossing> crossings_;
  std::vector<float> low_, high_, step_, box_low_, box_high_;
};

}  // namespace o2m
