// The field's values at some of the points of a grid over the box, which is filled in from coarse to fine.
#pragma once

#include "cpu/exact/network/evaluate.h"

namespace o2m {

class SparseGrid {
 public:
  static constexpr int kSteps = 256, kFirstStep = 8;
  using Place = std::array<int, 3>;

  SparseGrid(Job& job, const BoxedNet& boxed) : job_(job), boxed_(boxed) {}

  // In the unit cube: off round numbers, where hand-made models have their creases, but on the walls at both ends.
  static Point position_of(const Place& place);

  // Evaluates the 27 points of each cube, given by its lowest corner. Each step must be half the one before.
  void sample(const std::vector<Place>& cubes, int step);
  // NaN where it was not sampled. The place must lie on the finest grid so far.
  float operator[](const Place& place) const {
    const int level = __builtin_ctz(unsigned(place[0] | place[1] | place[2] | kFirstStep));
    const int x = place[0] >> level, y = place[1] >> level, z = place[2] >> level;
    const Level& grid = levels_[level];
    return grid.values[grid.starts[grid.brick(x >> 2, y >> 2, z >> 2)] + ((x & 3) << 4 | (y & 3) << 2 | (z & 3))];
  }
  std::size_t evaluations() const { return evaluations_; }

 private:
  // Each grid keeps its own new points, in bricks of 4^3, so that neighbours share cache lines.
  struct Level {
    int brick(int x, int y, int z) const { return (x * side + y) * side + z; }

    int side = 0;
    Buffer<std::uint32_t> starts;
    Buffer<float> values;  // the first brick stands for all the empty ones
  };

  Job& job_;
  const BoxedNet& boxed_;
  Level levels_[4];
  std::atomic<std::size_t> evaluations_{0};
};

}  // namespace o2m
