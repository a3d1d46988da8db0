// Work on finished meshes.
#include "cpu/bindings/common.h"
#include "cpu/decimate/decimate.h"
#include "cpu/mesh/obj_text.h"
#include "cpu/mesh/topology.h"

namespace o2m {
namespace {

template <class Format>
nb::bytes text_from(const Format& format) {
  std::string text;
  {
    const nb::gil_scoped_release unlocked;
    text = format();
  }
  return nb::bytes(text.data(), text.size());
}

}  // namespace

void bind_meshes(nb::module_& module) {
  nb::class_<Topology>(module, "Topology")
      .def_ro("components", &Topology::components)
      .def_ro("rim_edges", &Topology::rim_edges)
      .def_ro("hole_edges", &Topology::hole_edges)
      .def_ro("repeated_edges", &Topology::repeated_edges)
      .def_ro("pinched_vertices", &Topology::pinched_vertices)
      .def_ro("unused_vertices", &Topology::unused_vertices)
      .def_ro("area", &Topology::area)
      .def_ro("volume", &Topology::volume);
  module.def("topology_of",
             [](const Runner& run, Input<double, -1, 3> points, Input<int, -1, 3> faces, const Bounds& bounds) {
               return run([&](Job& job) {
                 return topology_of(job, points_of(points), points.shape(0),
                                    reinterpret_cast<const Triangle*>(faces.data()), faces.shape(0), box_of(bounds));
               });
             });
  module.def("decimate", [](const Runner& run, Input<double, -1, 3> points, Input<int, -1, 3> faces, std::size_t target,
                            double distance) {
    return arrays_of(run([&](Job& job) { return decimate(job, view_of(points, faces), target, distance); }));
  });
  module.def("distances_to", [](const Runner& run, Input<double, -1, 3> points, Input<double, -1, 3> vertices,
                                Input<int, -1, 3> faces) {
    const std::size_t count = points.shape(0);
    return to_numpy<double>(
        run([&](Job& job) { return distances_to(job, view_of(vertices, faces), points_of(points), count); }), {count});
  });
  module.def("face_areas", [](const Runner& run, Input<double, -1, 3> vertices, Input<int, -1, 3> faces) {
    const MeshView mesh = view_of(vertices, faces);
    Buffer<double> areas(mesh.faces);
    run([&](Job& job) {
      mesh.check(job);
      for_each_index(job, mesh.faces, [&](std::size_t face) {
        areas[face] = length(normal_of(corners_of(mesh.triangles[face], mesh.points))) / 2;
      });
    });
    return to_numpy<double>(std::move(areas), {mesh.faces});
  });
  module.def("obj_vertices", [](Input<double, -1, 3> points) {
    return text_from([&] { return obj_vertices(points_of(points), points.shape(0)); });
  });
  module.def("obj_faces", [](Input<int, -1> corners, Input<int, -1> starts) {
    const auto* offsets = reinterpret_cast<const Index*>(starts.data());
    if (starts.size() == 0 || !std::is_sorted(offsets, offsets + starts.size()) ||
        offsets[starts.size() - 1] > corners.size())
      throw std::invalid_argument("the faces' starts do not fit their corners");
    return text_from(
        [&] { return obj_faces(reinterpret_cast<const Index*>(corners.data()), offsets, starts.size() - 1); });
  });
}

}  // namespace o2m
