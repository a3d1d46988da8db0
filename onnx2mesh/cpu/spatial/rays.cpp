#include "cpu/spatial/rays.h"

namespace o2m {
namespace {

struct Hit {
  int facing;  // 1 up, -1 down, 0 if the line misses
  double z, weights[3];
};

// Where the upright line through (x, y) meets a triangle. Each edge is computed from its lower end, whichever
// face asks, so a line through an edge meets just one of two faces that lie side by side.
Hit hit_on(const Corners& t, double x, double y) {
  Hit hit = {};
  int lefts = 0;
  for (int corner = 0; corner < 3; ++corner) {
    const Point &from = t[(corner + 1) % 3], &to = t[(corner + 2) % 3];
    const bool ascends = from < to;
    const Point &low = ascends ? from : to, &high = ascends ? to : from;
    const double side = (high[0] - low[0]) * (y - low[1]) - (high[1] - low[1]) * (x - low[0]);
    lefts += (side >= 0) == ascends;
    hit.weights[corner] = ascends ? side : -side;
  }
  const double total = hit.weights[0] + hit.weights[1] + hit.weights[2];
  if (lefts % 3 || total == 0) return hit;
  hit.facing = lefts ? 1 : -1;
  for (int corner = 0; corner < 3; ++corner) hit.z += (hit.weights[corner] /= total) * t[corner][2];
  return hit;
}

}  // namespace

Buffer<int> winding_numbers(Job& job, const MeshView& mesh, const Point* points, std::size_t count) {
  const UnitMesh unit(job, mesh);
  Buffer<int> numbers(count);
  const Buffer<Word> order = spatial_order(job, points, count);
  for_each_index(job, count, [&](std::size_t at) {
    const Point point = unit.frame.to_unit(points[Index(order[at])]);
    int total = 0;
    unit.tree.for_each_near({point, point, {point[0], point[1], 1}}, [&](Index face) {
      const Hit hit = hit_on(corners_of(mesh.triangles[face], unit.points.data()), point[0], point[1]);
      total += hit.z > point[2] ? hit.facing : 0;
    });
    numbers[Index(order[at])] = total;
  });
  return numbers;
}

Buffer<Pixel> rasterize(Job& job, const MeshView& mesh, int size) {
  mesh.check(job);
  constexpr int kBand = 32;
  // The pixels whose middles lie within the triangle's extent along an axis.
  const auto span_of = [&](const Corners& t, int axis) {
    const auto [low, high] = std::minmax({t[0][axis], t[1][axis], t[2][axis]});
    return std::pair(int(std::clamp(std::ceil(low - 0.5), 0.0, double(size))),
                     int(std::clamp(std::floor(high + 0.5), 0.0, double(size))));
  };
  auto bands = distribute_indices<Index>(job, mesh.faces, size / kBand + 1, [&](std::size_t face, const auto& put) {
    const auto [first, end] = span_of(corners_of(mesh.triangles[face], mesh.points), 1);
    for (int band = first / kBand; first < end && band <= (end - 1) / kBand; ++band) put(band, Index(face));
  });
  Buffer<Pixel> pixels(std::size_t(size) * size);
  for_each_task(job, bands.count(), [&](std::size_t band) {
    const int top = std::min(int(band) * kBand, size), bottom = std::min(top + kBand, size);
    std::fill(pixels.begin() + std::ptrdiff_t(top) * size, pixels.begin() + std::ptrdiff_t(bottom) * size,
              Pixel{-1, {}});
    std::vector<double> heights(std::size_t(kBand) * size, -HUGE_VAL);
    for (const Index* face = bands.begin(band); face != bands.end(band); ++face) {
      const Corners t = corners_of(mesh.triangles[*face], mesh.points);
      const auto [left, right] = span_of(t, 0);
      const auto [first, end] = span_of(t, 1);
      for (int row = std::max(first, top); row < std::min(end, bottom); ++row)
        for (int column = left; column < right; ++column) {
          const Hit hit = hit_on(t, column + 0.5, row + 0.5);
          double& height = heights[std::size_t(row - top) * size + column];
          if (!hit.facing || hit.z <= height) continue;
          height = hit.z;
          pixels[std::size_t(row) * size + column] = {int(*face), {float(hit.weights[1]), float(hit.weights[2])}};
        }
    }
  });
  return pixels;
}

}  // namespace o2m
