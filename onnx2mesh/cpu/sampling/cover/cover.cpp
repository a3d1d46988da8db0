#include "cpu/sampling/cover/cover.h"

namespace o2m {
namespace {

// Half a cube's diagonal, and the diameter of the largest ball between the lattice's points, over the cube's side.
const double kHalfDiagonal = std::sqrt(3.0) / 2, kWidestGap = std::sqrt(5.0) / 2;
// Cubes that are split at a time, which bounds the memory of their samples.
constexpr std::size_t kAtATime = 1 << 16;

// It answers for the lattice's points in it, and on its lower faces.
struct Cube {
  Point center;
  double clearance;  // around its centre
};

class Cover {
 public:
  Cover(Job& job, const SampledField& field, const Box& box, const Clearance& clearance, const SampleSink& on_samples)
      : job_(job), field_(field), box_(box), clearance_(clearance), on_samples_(on_samples) {}

  // The halves of the `open` cubes that are not cleared whole. `side` is theirs.
  std::vector<Cube> open_children(const std::vector<Cube>& open, double side) const {
    std::vector<Cube> all;
    for (std::size_t first = 0; first < open.size(); first += kAtATime) {
      std::vector<Cube> cubes = children(open, first, side);
      sample(cubes, kHalfDiagonal * side);
      for (const Cube& cube : cubes)
        if (cube.clearance < kHalfDiagonal * side) all.push_back(cube);
    }
    return all;
  }

  // The lattice's points are the centres and the lowest corners of those halves.
  void sample_lattice(const std::vector<Cube>& open, double side) const {
    for (std::size_t first = 0; first < open.size(); first += kAtATime) {
      std::vector<Cube> cubes = children(open, first, side);
      sample(cubes, 0);
      std::vector<Cube> corners = collect<Cube>(job_, cubes.size(), [&](std::size_t at, std::vector<Cube>& found) {
        // A corner lies among the centres of one, two, four or eight of a family.
        const Point corner = cubes[at].center + Vec3{-side / 2, -side / 2, -side / 2};
        const Cube& parent = open[first + at / 8];
        double clearance = parent.clearance - length(corner - parent.center);
        for (std::size_t sibling = 0; sibling < 8; ++sibling)
          if (!(sibling & ~at))
            clearance = larger(clearance, cubes[at / 8 * 8 + sibling].clearance - kHalfDiagonal * side);
        if (clearance < 0 && at % 8 != 7) found.push_back({corner, clearance});
      });
      sample(corners, 0);
    }
  }

 private:
  std::vector<Cube> children(const std::vector<Cube>& open, std::size_t first, double side) const {
    std::vector<Cube> cubes(8 * std::min(kAtATime, open.size() - first));
    for_each_index(job_, cubes.size(), [&](std::size_t at) {
      const Cube& parent = open[first + at / 8];
      const Point center = parent.center + side * Vec3{at & 4 ? 0.5 : -0.5, at & 2 ? 0.5 : -0.5, at & 1 ? 0.5 : -0.5};
      const bool is_beyond_box =
          !box_.overlaps({center + Vec3{-side / 2, -side / 2, -side / 2}, center + Vec3{side, side, side}});
      cubes[at] = {center, is_beyond_box ? HUGE_VAL : parent.clearance - kHalfDiagonal * side};
    });
    return cubes;
  }

  // Evaluates the centres that are cleared by less than `enough`.
  void sample(std::vector<Cube>& cubes, double enough) const {
    const std::vector<Index> chosen =
        collect<Index>(job_, cubes.size(), [&](std::size_t at, std::vector<Index>& found) {
          if (cubes[at].clearance < enough) found.push_back(Index(at));
        });
    Buffer<Point> points(chosen.size());
    for_each_index(job_, chosen.size(), [&](std::size_t at) { points[at] = box_.clamped(cubes[chosen[at]].center); });
    const Buffer<double> values = field_.values_at(job_, points);
    for_each_index(job_, chosen.size(),
                   [&](std::size_t at) { cubes[chosen[at]].clearance = clearance_.least_distance(values[at]); });
    on_samples_(points, values);
  }

  Job& job_;
  const SampledField& field_;
  const Box& box_;
  const Clearance& clearance_;
  const SampleSink& on_samples_;
};

}  // namespace

double cover(Job& job, const SampledField& field, const Box& box, const Clearance& clearance, const CoverLimits& limits,
             const SampleSink& on_samples) {
  int levels = 1;
  while (std::ldexp(limits.feature_size / kWidestGap, levels) < box.size()) ++levels;
  double side = std::ldexp(limits.feature_size / kWidestGap, levels);
  const Cover search(job, field, box, clearance, on_samples);
  // Off the walls, so that the lattice's planes miss round numbers.
  std::vector<Cube> open = {{box.low + (side / 2 - 0.0137 * limits.feature_size) * Vec3{1, 1, 1}, 0}};
  for (const double before = double(field.evaluations); levels > 1; --levels) {
    std::vector<Cube> next = search.open_children(open, side / 2);
    // Each of them would have up to fifteen new points.
    if (double(field.evaluations) - before + 12 * double(next.size()) > limits.evaluations) break;
    // A level shows how the next will grow once it is large enough to be typical.
    const double growth = double(next.size()) / double(open.size());
    if (limits.evaluations == HUGE_VAL && next.size() > kAtATime &&
        double(next.size()) * std::pow(growth, levels - 2) > limits.cubes)
      throw TooManyCubes();
    open = std::move(next), side /= 2;
  }
  search.sample_lattice(open, side / 2);
  return std::ldexp(limits.feature_size, levels - 1);
}

}  // namespace o2m
