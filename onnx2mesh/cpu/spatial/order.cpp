#include "cpu/spatial/order.h"

namespace o2m {
// The grid is kept off round numbers, where the last bit of a coordinate would pick the cell.
SpatialKey::SpatialKey(const Box& box)
    : origin_(box.low + -1.2345678e-4 * box.size() * Vec3{1, 1, 1}), scale_(1022.87654321 / box.size()) {}

Buffer<Word> sorted_by_key(Job& job, const Word* words, std::size_t count) {
  if (!count) return {};
  Word least = ~Word(0), most = 0;
  for (const Word* word = words; word != words + count; ++word)
    least = std::min(least, *word >> 32), most = std::max(most, *word >> 32);
  int shift = 0;
  while ((most - least) >> shift > count / 2048) ++shift;
  auto sorted = distribute_indices<Word>(
      job, count, ((most - least) >> shift) + 1,
      [&](std::size_t at, const auto& put) { put(((words[at] >> 32) - least) >> shift, words[at]); });
  const int dropped = std::max(shift - 11, 0);
  for_each_task(job, sorted.count(), [&](std::size_t bucket) {
    const auto digit_of = [&](Word word) { return ((word >> 32) - least - (bucket << shift)) >> dropped; };
    sort_by_digit(sorted.begin(bucket), sorted.end(bucket), std::size_t(1) << (shift - dropped), digit_of,
                  std::less<Word>());
  });
  return std::move(sorted.items);
}

Box bounding_box(Job& job, const Point* points, std::size_t count) {
  std::vector<Box> parts(slices_of(count));
  for_each_slice(job, count, [&](std::size_t slice, std::size_t begin, std::size_t end) {
    Box box = Box::empty();
    for (std::size_t at = begin; at < end; ++at) box.include(points[at]);
    parts[slice] = box;
  });
  Box box = Box::empty();
  for (const Box& part : parts) box.include(part);
  return box;
}

Buffer<Word> spatial_order(Job& job, const Point* points, std::size_t count) {
  const Box box = bounding_box(job, points, count);
  // About the box's corner, since the key rounds to float32.
  const double scale = box.size() > 0 ? 1 / box.size() : 0;
  const SpatialKey key({{0, 0, 0}, {1, 1, 1}});
  Buffer<Word> keys(count);
  for_each_index(job, count,
                 [&](std::size_t at) { keys[at] = Word(key(Point{} + scale * (points[at] - box.low))) << 32 | at; });
  const int bits = bucket_bits(count);
  auto sorted = distribute_indices<Word>(job, count, std::size_t(1) << bits, [&](std::size_t at, const auto& put) {
    put(keys[at] >> (62 - bits), keys[at]);
  });
  for_each_task(job, sorted.count(), [&](std::size_t bucket) {
    sort_by_digit(
        sorted.begin(bucket), sorted.end(bucket), 4096, [&](Word word) { return word << (2 + bits) >> 52; },
        std::less<Word>());
  });
  return std::move(sorted.items);
}

}  // namespace o2m
