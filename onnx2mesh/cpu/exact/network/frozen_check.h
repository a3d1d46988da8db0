// Checks, after a box was marched on a guess, that the frozen units really kept their signs.
//
// A unit is affine on each polygon, so it is enough to check the vertices. If all pass, then by
// induction over the layers the frozen network equals the true one on all that was marched.
#pragma once

#include "cpu/exact/network/fold.h"
#include "cpu/simd/loops.h"

namespace o2m {

class FrozenCheck {
 public:
  explicit FrozenCheck(const SimdLoops& loops) : loops_(loops) {}

  void start(int units);
  // A vertex, relative to the box's centre. For each unit that is flipped there, `visit(record)` calls
  // `record(unit, value)` with its symbol's value, which `allow_for` must cover.
  template <class Visit>
  void record(const Vertex& vertex, const Visit& visit) {
    points_.push_back(vertex.point);
    grow_to(amounts_, used_ + symbols_ + 1);
    Amount* amount = amounts_.data() + used_;
    const double inputs[kInputs] = {vertex.point.x, vertex.point.y, vertex.point.z, 1};
    for (int input = 0; input < kInputs; ++input) *amount++ = {input, float(inputs[input])};
    radius_ = larger(radius_, vertex.radius);
    visit([&](int unit, float value) { *amount++ = {kInputs + unit, value}; });
    *amount++ = {-1, 0};
    longest_ = std::max(longest_, int(amount - (amounts_.data() + used_)));
    used_ = amount - amounts_.data();
  }
  // A unit's symbol is as large as `value` at some vertex, or has an error of `doubt`.
  void allow_for(int unit, double value, double doubt) {
    Extremes& extremes = extremes_[kInputs + unit];
    extremes = {larger(extremes.value, value), larger(extremes.doubt, doubt)};
  }
  // Marks, as kept, each frozen unit that may have changed sign. True if there is none.
  bool confirm(Folder& folder, Vec3 normal, Guess& guess);

 private:
  // The largest of a symbol's values, and of their errors, over all vertices.
  struct Extremes {
    double value, doubt;
  };

  void find_risky(Folder& folder, Vec3 normal);

  const SimdLoops& loops_;
  int symbols_ = 0, longest_ = 0;
  std::vector<Vec3> points_;
  double radius_ = 0;
  Buffer<Amount> amounts_;  // each vertex's nonzero symbols, then one with a negative index
  std::size_t used_ = 0;
  std::vector<Extremes> extremes_;
  std::vector<Folder::Range> ranges_;
  std::vector<int> risky_;
  std::vector<double> halves_, doubts_, largest_, scales_;
  Buffer<float> columns_, lowest_;
};

}  // namespace o2m
