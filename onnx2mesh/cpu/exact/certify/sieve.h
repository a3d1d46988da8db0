// Drops the parts of a folded network's box that cannot hold a component's foot, as docs/guarantees.md defines
// it. It costs a fraction of a fold for each.
#pragma once

#include "cpu/exact/network/evaluate.h"

namespace o2m {

struct Part {
  Box box;
  int units = 0;   // that may change sign there
  int origin = 0;  // for the caller: the part that it was cut from
};

class Sieve {
 public:
  explicit Sieve(const BoxedNet& boxed) : boxed_(boxed) {}

  // `net` was folded for `box`, by `Folder::bound`.
  void prepare(const Net& net, const Box& box);
  // Leaves the parts that may hold such a point, and counts their units.
  void sift(std::vector<Part>& parts);

 private:
  void set_lane(int lane, const Box& part);

  const BoxedNet& boxed_;
  Point center_{}, reach_{};
  std::array<Vec3, 3> directions_{};  // as in a `BoxGroup`
  ScaledNet net_{};
  BoxGroup group_{};
  Buffer<float> weights_, scratch_;
  std::vector<float> off_, error_, slope_error_;
  std::vector<double> scales_;
  std::vector<int> layer_starts_;
};

}  // namespace o2m
