// Work on finished meshes.
#include "cpu/bindings/common.h"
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
                 return topology_of(job, reinterpret_cast<const Point*>(points.data()), points.shape(0),
                                    reinterpret_cast<const Triangle*>(faces.data()), faces.shape(0), box_of(bounds));
               });
             });
  module.def("obj_vertices", [](Input<double, -1, 3> points) {
    return text_from([&] { return obj_vertices(reinterpret_cast<const Point*>(points.data()), points.shape(0)); });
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
