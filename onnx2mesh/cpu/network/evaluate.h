// Evaluates the whole network at a point, in plain floating point. It guides; it decides nothing.
#pragma once

#include "cpu/simd/loops.h"
#include "cpu/network/net.h"

namespace o2m {

// What every stage of the kernel works on.
struct Problem {
  const Net& whole;
  Box bounds;
  const SimdLoops& loops;
};

// Which units to keep when folding a box on a guess. The others are frozen as `state` has them.
struct Guess {
  int count() const;

  std::vector<Word> state, kept;
};

class Evaluator {
 public:
  explicit Evaluator(const Problem& problem);

  // The field at a point. Afterwards `value` and `state` describe that point.
  double evaluate(const Point& point);
  double value(int node) const { return rows_[node]; }
  void state(Word* bits) const;

  // The units that the surface is likely to cross in the box, judged from one cell near it.
  void guess(const Box& box, Guess& guess);

 private:
  void run(const Point& point, int rows);
  Vec3 gradient(int node) const {
    return {rows_[stride_ + node], rows_[2 * stride_ + node], rows_[3 * stride_ + node]};
  }

  const Net& whole_;
  const SimdLoops& loops_;
  const int stride_;
  Buffer<double> rows_;  // each node's z, then its three derivatives
  std::vector<Term> terms_;
};

}  // namespace o2m
