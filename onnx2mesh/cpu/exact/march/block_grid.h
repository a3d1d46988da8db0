// The grid of blocks that the bounds are cut into, and how small their leaves may get.
#pragma once

#include "cpu/exact/network/evaluate.h"

namespace o2m {

using BlockKey = std::array<int, 3>;

class BlockGrid {
 public:
  BlockGrid(const Box& bounds, double size) : bounds_(bounds) {
    // Or a surface that is dense in one spot and flat elsewhere would cross millions of blocks.
    while (size < bounds.size() / 128) size *= 2;
    for (int axis = 0; axis < 3; ++axis) counts_[axis] = std::max(1, int(bounds.extent(axis) / size + 0.5));
  }

  Box box(const BlockKey& key) const {
    Box box;
    for (int axis = 0; axis < 3; ++axis) {
      box.low[axis] = edge(axis, key[axis]);
      box.high[axis] = edge(axis, key[axis] + 1);
    }
    return box;
  }

  template <class Visit>
  void for_each_block(const Box& region, const Visit& visit) const {
    BlockKey first, last;
    for (int axis = 0; axis < 3; ++axis) {
      first[axis] = index_of(axis, region.low[axis]);
      last[axis] = index_of(axis, region.high[axis]);
    }
    for (int x = first[0]; x <= last[0]; ++x)
      for (int y = first[1]; y <= last[1]; ++y)
        for (int z = first[2]; z <= last[2]; ++z) visit(BlockKey{x, y, z});
  }

 private:
  // Inner walls stay off round numbers, and off each other's diagonals.
  double edge(int axis, int index) const {
    if (index == 0 || index == counts_[axis]) return bounds_.wall(2 * axis + (index != 0));
    return bounds_.low[axis] + bounds_.extent(axis) * ((index + 0.01234567 * std::sqrt(axis + 2.0)) / counts_[axis]);
  }

  int index_of(int axis, double value) const {
    const double guess = (value - bounds_.low[axis]) / bounds_.extent(axis) * counts_[axis];
    int index = int(std::clamp(guess, 0.0, counts_[axis] - 1.0));
    while (index > 0 && value < edge(axis, index)) --index;
    while (index + 1 < counts_[axis] && value >= edge(axis, index + 1)) ++index;
    return index;
  }

  Box bounds_;
  BlockKey counts_;
};

// A block is some tens of cells across, and is split where they are denser.
inline double cells_across_block(const Net& whole) { return 21 + 0.025 * std::sqrt(double(whole.weights.size())); }

inline double smallest_leaf(const Box& bounds, double cell_size) {
  const double resolution = norm1(bounds.low - Box::around(bounds.low, bounds.high, 0).low);
  return std::max(std::min(2 * cell_size, bounds.size() / 64), 0x1p16 * resolution);
}

}  // namespace o2m
