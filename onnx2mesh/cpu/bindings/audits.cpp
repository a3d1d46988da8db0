// Shows the kernel's intermediate results with their error bounds, for tests to hold against exact arithmetic;
// and its waiting times, for the benchmark.
#include "cpu/bindings/common.h"
#include "cpu/exact/certify/sieve.h"
#include "cpu/exact/march/patch.h"
#include "cpu/exact/predicates/double_double.h"

namespace o2m {
namespace {

using Row = std::array<double, 5>;  // a plane's normal, offset and error

Plane plane_of(const Row& row) { return {{row[0], row[1], row[2]}, row[3], row[4]}; }

// The network folded for each box in turn, each from the one before.
nb::dict fold_in_turn(const BoxedNet& boxed, const std::vector<Bounds>& boxes) {
  Folder folder(boxed);
  Net net = boxed.whole;
  for (const Bounds& box : boxes) {
    Net child;
    folder.bound(net, box_of(box), Folder::kNoLimit);
    folder.build(net, child);
    net = std::move(child);
  }
  std::vector<std::vector<double>> weights(kInputs);
  for (const Layer& layer : net.layers)
    for (int node = 0; node < layer.width; ++node) {
      weights.emplace_back();
      for (int input = 0; input < layer.inputs; ++input) weights.back().push_back(net.row(layer, input)[node]);
    }
  nb::dict result;
  result["weights"] = weights;
  result["origin"] = net.origin;
  result["off"] = net.off;
  result["on"] = net.on;
  result["error"] = net.error;
  result["slope_error"] = net.slope_error;
  result["center"] = net.center;
  result["state"] = net.state;
  result["may_hold_surface"] = folder.may_hold_surface();
  return result;
}

// The planes of one cell in a box, about the box's centre: each node's, and the nodes.
nb::tuple planes_of_cell(const BoxedNet& boxed, const Bounds& box, const std::vector<Word>& state, bool precise) {
  if (state.size() != boxed.whole.state.size()) throw std::invalid_argument("the state does not fit the network");
  Folder folder(boxed);
  Patch patch(boxed);
  DoubleDoublePlanes double_double(boxed);
  std::vector<Row> rows;
  std::vector<int> nodes;
  if (patch.prepare(boxed.whole, box_of(box), folder, nullptr)) {
    std::vector<Word> flips(patch.words());
    patch.to_flips(state.data(), flips.data());
    CellPlanes cell = patch.select_fully(flips.data());
    if (precise) cell = double_double.recompute(cell);
    for (int at = 0; at < cell.first_wall(); ++at) {
      const Plane plane = cell.plane(at);
      rows.push_back({plane.normal.x, plane.normal.y, plane.normal.z, plane.offset, plane.error});
      nodes.push_back(cell.ids[at].rank);
    }
  }
  return nb::make_tuple(rows, nodes, box_of(box).center());
}

// Which of the parts of a box the certified search keeps, with the network folded for that box.
std::vector<int> sift_parts(const BoxedNet& boxed, const Bounds& box, const std::vector<Bounds>& boxes) {
  Folder folder(boxed);
  Net net;
  folder.bound(boxed.whole, box_of(box), Folder::kNoLimit);
  folder.build(boxed.whole, net);
  std::vector<Part> parts;
  for (const Bounds& part : boxes) parts.push_back({box_of(part), 0, int(parts.size())});
  Sieve sieve(boxed);
  sieve.prepare(net, box_of(box));
  sieve.sift(parts);
  std::vector<int> kept;
  for (const Part& part : parts) kept.push_back(part.origin);
  return kept;
}

// Where three planes meet and within what radius, then a fourth's value there and its margin.
nb::tuple meet_and_test(const std::array<Row, 4>& rows, double reach) {
  const Vertex vertex = meet(plane_of(rows[0]), plane_of(rows[1]), plane_of(rows[2]), reach);
  const Plane tested = plane_of(rows[3]);
  return nb::make_tuple(Point{} + vertex.point, vertex.radius, value_at(tested, vertex.point),
                        margin_at(tested, vertex));
}

}  // namespace

void bind_audits(nb::module_& module) {
  module.def("fold_in_turn", fold_in_turn);
  module.def("planes_of_cell", planes_of_cell);
  module.def("waiting_seconds", [] { return nb::make_tuple(1e-9 * time_lost.spinning, 1e-9 * time_lost.idle); });
  module.def("sift_parts", sift_parts);
  module.def("meet_and_test", meet_and_test);
}

}  // namespace o2m
