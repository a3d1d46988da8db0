// The kernel without Python, so that a build for another architecture can run under an emulator.
//
// Reads doubles: the bounds, the number of threads, the weld distance, and each layer as its inputs, width, gain,
// sources, weights and two rows of slopes. Meshes with the certified search, and writes doubles: the number of
// vertices, them, and the triangles.
#include <cstdio>

#include "cpu/exact/certify/certify.h"
#include "cpu/exact/march/march.h"
#include "cpu/meshes/polygons/topology.h"
#include "cpu/meshes/polygons/weld.h"
#include "cpu/simd/dispatch.h"

using namespace o2m;

int main() {
  std::vector<double> input;
  for (double value; std::fread(&value, sizeof value, 1, stdin);) input.push_back(value);
  const double* next = input.data();
  const auto take = [&](std::size_t count) { return std::exchange(next, next + count); };

  const double* bounds = take(6);
  const Box box = {{bounds[0], bounds[1], bounds[2]}, {bounds[3], bounds[4], bounds[5]}};
  Job job(int(*take(1)));
  const double distance = *take(1);
  Net net = empty_net();
  while (next != input.data() + input.size()) {
    const int inputs = int(*take(1)), width = int(*take(1));
    const double gain = *take(1), *first = take(inputs), *weights = take(inputs * width), *slopes = take(2 * width);
    const std::vector<int> sources(first, first + inputs);
    append_layer(net, sources.data(), inputs, weights, slopes, slopes + width, width, gain);
  }

  const BoxedNet boxed(net, box, simd_loops(simd_levels()[0]));
  const CellSeeds seeds = certify(job, boxed);
  job.progress = 0;
  Marched marched = march(job, boxed, seeds, box.size() / 100, 100'000'000);
  PolygonMesh mesh = assemble(job, marched.batches, box);
  remove_degeneracies(job, mesh, box);
  weld(job, mesh, box, distance, distance >= 0x1p-22 * largest_coordinate(job, mesh));
  std::vector<double> output = {double(mesh.points.size())};
  for (const Point& point : mesh.points) output.insert(output.end(), point.begin(), point.end());
  for (const Triangle& triangle : triangulate(job, mesh)) output.insert(output.end(), triangle.begin(), triangle.end());
  return std::fwrite(output.data(), sizeof(double), output.size(), stdout) != output.size();
}
