#include "cpu/exact/scan/grid.h"

namespace o2m {
namespace {

constexpr int kBrick = 64;
// A brick's points that a coarser grid has too.
constexpr Word kEvenPoints = 0x0000050500000505;
// More points a batch would leave fewer units off in all of them.
constexpr int kBatch = 4 * kTile;

// The bits of a brick, given the set of its four places along each axis.
Word brick_bits(Word x, Word y, Word z) {
  const auto spaced = [](Word bits, int by) {
    return (bits & 1) | (bits >> 1 & 1) << by | (bits >> 2 & 1) << 2 * by | (bits >> 3) << 3 * by;
  };
  return spaced(x, 16) * spaced(y, 4) * z;
}

}  // namespace

Point SparseGrid::position_of(const Place& place) {
  constexpr double kShifts[3] = {0.231, -0.157, 0.073};
  Point point;
  for (int axis = 0; axis < 3; ++axis)
    point[axis] = (place[axis] + (place[axis] % kSteps ? kShifts[axis] : 0)) / kSteps;
  return point;
}

void SparseGrid::sample(const std::vector<Place>& cubes, int step) {
  const int level = __builtin_ctz(step);
  Level& grid = levels_[level];
  grid.side = kSteps / step / 4 + 1;
  const std::size_t count = std::size_t(grid.side) * grid.side * grid.side;
  const Word fresh = step == kFirstStep ? ~Word(0) : ~kEvenPoints;
  std::vector<std::atomic<Word>> wanted(count);
  for_each_index(job_, cubes.size(), [&](std::size_t cube) {
    const int x = cubes[cube][0] >> level, y = cubes[cube][1] >> level, z = cubes[cube][2] >> level;
    for (int along_x = 7 << (x & 3), at_x = x >> 2; along_x; along_x >>= 4, ++at_x)
      for (int along_y = 7 << (y & 3), at_y = y >> 2; along_y; along_y >>= 4, ++at_y)
        for (int along_z = 7 << (z & 3), at_z = z >> 2; along_z; along_z >>= 4, ++at_z)
          wanted[grid.brick(at_x, at_y, at_z)].fetch_or(fresh & brick_bits(along_x & 15, along_y & 15, along_z & 15),
                                                        std::memory_order_relaxed);
  });
  grid.starts.resize(count);
  const std::vector<int> bricks = collect<int>(job_, count, [&](std::size_t brick, std::vector<int>& found) {
    grid.starts[brick] = 0;
    if (wanted[brick].load(std::memory_order_relaxed)) found.push_back(int(brick));
  });
  grid.values.resize((bricks.size() + 1) * kBrick);
  std::fill_n(grid.values.data(), kBrick, NAN);

  const Box& box = boxed_.bounds;
  const std::size_t per_task = step == kFirstStep ? 4 : 16;
  for_each_task_with(
      job_, (bricks.size() + per_task - 1) / per_task, [&] { return Float32Evaluator(boxed_); },
      [&](Float32Evaluator& evaluator, std::size_t task) {
        Point points[kBatch];
        float* targets[kBatch];
        int waiting = 0, done = 0;
        const auto flush = [&] {
          evaluator.evaluate(points, waiting);
          for (int at = 0; at < waiting; ++at) *targets[at] = evaluator.values(at)[boxed_.whole.field()];
          done += std::exchange(waiting, 0);
        };
        for (std::size_t at = task * per_task; at < std::min(bricks.size(), (task + 1) * per_task); ++at) {
          const int brick = bricks[at], x = brick / grid.side / grid.side, y = brick / grid.side % grid.side,
                    z = brick % grid.side;
          float* values = grid.values.data() + (grid.starts[brick] = std::uint32_t(at + 1) * kBrick);
          std::fill_n(values, kBrick, NAN);
          const Word bits = wanted[brick].load(std::memory_order_relaxed);
          for_each_bit(&bits, 1, [&](int bit) {
            const Point unit =
                position_of({(4 * x + (bit >> 4)) * step, (4 * y + (bit >> 2 & 3)) * step, (4 * z + (bit & 3)) * step});
            points[waiting] = box.low + Vec3{unit[0] * box.extent(0), unit[1] * box.extent(1), unit[2] * box.extent(2)};
            targets[waiting++] = values + bit;
            if (waiting == kBatch) flush();
          });
        }
        if (waiting) flush();
        evaluations_ += done;
      });
}

}  // namespace o2m
