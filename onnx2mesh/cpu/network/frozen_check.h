// Checks, after a box was marched on a guess, that the frozen units really kept their signs.
//
// A unit is affine on each polygon, so it is enough to check the vertices. If all pass, then by
// induction over the layers the frozen network equals the true one on all that was marched.
#pragma once

#include "cpu/base/simd.h"
#include "cpu/network/fold.h"

namespace o2m {

class FrozenCheck {
 public:
  explicit FrozenCheck(const SimdLoops& loops) : loops_(loops) {}

  void start(int units);
  // A vertex, relative to the box's centre, of the cell whose flipped units have these planes.
  void record(const Vertex& vertex, const Flip* flips, int count, const double* errors);
  // Marks, as kept, each frozen unit that may have changed sign. True if there is none.
  bool confirm(const Folder& folder, Vec3 normal, Guess& guess);

 private:
  std::vector<const Folder::Frozen*> at_risk(const Folder& folder, Vec3 normal);

  const SimdLoops& loops_;
  int symbols_ = 0;
  std::vector<Vec3> points_;
  Buffer<Amount> amounts_;  // each vertex's nonzero symbols, then one with a negative index
  std::size_t used_ = 0;
  std::vector<double> largest_, doubt_;  // of each symbol over all vertices: its value and its error
  std::vector<double> middle_, radius_;
  Buffer<double> columns_, lowest_;
};

}  // namespace o2m
