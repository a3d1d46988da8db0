// From a network and seeds to a mesh.
#include "cpu/bindings/common.h"
#include "cpu/exact/certify/certify.h"
#include "cpu/exact/march/march.h"
#include "cpu/exact/scan/extrema.h"
#include "cpu/meshes/polygons/topology.h"
#include "cpu/meshes/polygons/weld.h"
#include "cpu/simd/dispatch.h"

namespace o2m {
namespace {

std::vector<Segment> segments_of(const Input<double, -1, 2, 3>& ends) {
  const auto* first = reinterpret_cast<const Segment*>(ends.data());
  return {first, first + ends.shape(0)};
}

void add_layer(Net& net, Input<int, -1> sources, Input<double, -1, -1> weights, Input<double, -1> off,
               Input<double, -1> on, double gain) {
  if (weights.shape(0) != sources.size() || weights.shape(1) != off.size() || off.size() != on.size())
    throw std::invalid_argument("a layer's arrays disagree in shape");
  append_layer(net, sources.data(), int(sources.size()), weights.data(), off.data(), on.data(), int(off.size()), gain);
}

nb::dict finish(const Runner& run, Marched& marched, const Bounds& bounds, std::optional<double> distance,
                bool reversed) {
  const Box walls = box_of(bounds);
  PolygonMesh mesh;
  Buffer<Triangle> triangles;
  std::size_t cells = 0;
  int unwelded = 0;
  run([&](Job& job) {
    mesh = assemble(job, marched.batches, walls);
    if (reversed) reverse_faces(job, mesh);
    remove_degeneracies(job, mesh, walls);
    cells = mesh.faces();
    const double for_float32 = 0x1p-22 * largest_coordinate(job, mesh);
    distance = distance.value_or(for_float32);
    if (*distance > 0) unwelded = weld(job, mesh, walls, *distance, *distance >= for_float32);
    triangles = triangulate(job, mesh);
  });
  nb::dict result;
  result["cells"] = cells;
  result["weld"] = *distance;
  result["unwelded"] = unwelded;
  result["vertices"] = to_numpy<double>(std::move(mesh.points), {mesh.points.size(), 3});
  result["faces"] = to_numpy<int>(std::move(triangles), {triangles.size(), 3});
  result["starts"] = to_numpy<int>(std::move(mesh.starts), {mesh.starts.size()});
  result["corners"] = to_numpy<int>(std::move(mesh.corners), {mesh.corners.size()});
  return result;
}

}  // namespace

void bind_marching(nb::module_& module) {
  module.def("simd_levels", simd_levels);
  module.attr("WHOLE_VOLUME") = kWholeVolume;
  nb::exception<TooManyCells>(module, "TooManyCells");
  nb::class_<Net>(module, "Net")
      .def("__init__", [](Net* net) { new (net) Net(empty_net()); })
      .def("add_layer", add_layer);
  nb::class_<BoxedNet>(module, "BoxedNet")
      .def(
          "__init__",
          [](BoxedNet* boxed, const Net& net, const Bounds& bounds, const std::string& simd) {
            new (boxed) BoxedNet{net, box_of(bounds), simd_loops(simd)};
          },
          nb::keep_alive<1, 2>());
  nb::class_<CellSeeds>(module, "CellSeeds")
      .def("add_all", &CellSeeds::add_all)
      .def("__len__", &CellSeeds::size)
      .def("centers", [](const CellSeeds& cells) {
        Buffer<Point> centers;
        for (const CellSeeds::Seed& seed : cells.seeds) centers.push_back(seed.region.center());
        return to_numpy<double>(std::move(centers), {cells.size(), 3});
      });
  nb::class_<Marched>(module, "Marched");

  module.def("values_at", [](const BoxedNet& boxed, Input<double, -1, 3> points) {
    Buffer<double> values(points.shape(0));
    {
      const nb::gil_scoped_release unlocked;
      Evaluator evaluator(boxed);
      for (std::size_t at = 0; at < values.size(); ++at) values[at] = evaluator.evaluate(points_of(points)[at]);
    }
    return to_numpy<double>(std::move(values), {points.shape(0)});
  });
  module.def("find_leads", [](const Runner& run, const BoxedNet& boxed) {
    Leads leads = run([&](Job& job) { return find_leads(job, boxed); });
    const std::size_t segments = leads.segments.size() / 2, pits = leads.pits.size();
    return nb::make_tuple(to_numpy<double>(std::move(leads.segments), {segments, 2, 3}),
                          to_numpy<double>(std::move(leads.pits), {pits, 3}), leads.evaluations);
  });
  module.def("certify", [](const Runner& run, const BoxedNet& boxed) {
    return run([&](Job& job) { return certify(job, boxed); });
  });
  module.def("certify_within", [](const Runner& run, const BoxedNet& boxed, double budget) {
    return run([&](Job& job) { return certify_within(job, boxed, budget); });
  });
  module.def("locate", [](const Runner& run, const BoxedNet& boxed, Input<double, -1, 2, 3> segments) {
    return run([&](Job& job) { return locate(job, boxed, segments_of(segments)); });
  });
  module.def("march", [](const Runner& run, const BoxedNet& boxed, const CellSeeds& seeds, double cell_size,
                         std::int64_t max_cells) {
    return run([&](Job& job) { return march(job, boxed, seeds, cell_size, max_cells); });
  });
  module.def("finish", finish, nb::arg("run"), nb::arg("marched"), nb::arg("bounds"), nb::arg("distance").none(),
             nb::arg("reversed") = false);
}

}  // namespace o2m
