// Puts things in an order in which neighbours in space are close in memory.
#pragma once

#include "cpu/base/parallel.h"
#include "cpu/spatial/triangle.h"

namespace o2m {

// A cell of a 1024^3 grid over the box, along a Z-order curve. Points equal in float32 share one.
class SpatialKey {
 public:
  explicit SpatialKey(const Box& box);
  std::uint32_t operator()(const Point& point) const {
    const auto along = [&](int axis) {
      return kSpread[int(smaller(larger((float(point[axis]) - origin_[axis]) * scale_, 0.0), 1023.0))] << axis;
    };
    return along(0) | along(1) | along(2);
  }

 private:
  // Each number with two zeros between its bits.
  static constexpr auto kSpread = [] {
    std::array<std::uint32_t, 1024> table{};
    for (std::size_t number = 1; number < table.size(); ++number) table[number] = table[number / 2] << 3 | number % 2;
    return table;
  }();

  Point origin_;
  double scale_;
};

// The number of key bits that leaves a bucket some thousand items.
inline int bucket_bits(std::size_t items) {
  int bits = 0;
  while (bits < 15 && items >> bits > 1024) ++bits;
  return bits;
}

// Sorts items whose `digit(item)`, below `digits`, never falls as they rise.
template <class T, class Digit, class Less>
void sort_by_digit(T* first, T* last, std::size_t digits, const Digit& digit, const Less& less) {
  const std::size_t count = last - first;
  if (count < 32) return std::sort(first, last, less);
  std::vector<Index> starts(digits + 1);
  const Buffer<T> copy(first, last);
  for (const T& item : copy) ++starts[digit(item) + 1];
  for (std::size_t at = 0; at < digits; ++at) starts[at + 1] += starts[at];
  for (const T& item : copy) first[starts[digit(item)]++] = item;
  for (std::size_t at = 0, begin = 0; at < digits; begin = starts[at++])
    if (starts[at] > begin + 1) std::sort(first + begin, first + starts[at], less);
}

// Ascending. The high half of each word is a key, and many words may share one.
Buffer<Word> sorted_by_key(Job& job, const Word* words, std::size_t count);

Box bounding_box(Job& job, const Point* points, std::size_t count);

// Each point's key in the high half of a word and its index in the low half, ascending.
Buffer<Word> spatial_order(Job& job, const Point* points, std::size_t count);

}  // namespace o2m
