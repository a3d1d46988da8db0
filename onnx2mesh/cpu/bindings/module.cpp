// The Python face of the kernel. Every long call releases the GIL and can be interrupted.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <future>

#include "certify.h"
#include "dispatch.h"
#include "frontier_host.h"
#include "march.h"
#include "obj_text.h"
#include "survey.h"
#include "weld.h"

namespace nb = nanobind;

namespace o2m {
namespace {

template <class T, nb::ssize_t... Shape>
using Input = nb::ndarray<const T, nb::shape<Shape...>, nb::c_contig, nb::device::cpu>;
using Bounds = std::array<double, 6>;

Box box_of(const Bounds& b) { return {{b[0], b[1], b[2]}, {b[3], b[4], b[5]}}; }

// How calls are run: on how many threads, and who hears of their progress.
struct Runner {
  // Runs `work(job)` in the background while this thread watches for signals. An exception from
  // a signal handler or from `on_progress` cancels the work.
  template <class Work>
  auto operator()(const Work& work) const {
    Job job(threads);
    auto result = std::async(std::launch::async, [&] { return work(job); });
    const auto finishes = [&] {
      const nb::gil_scoped_release unlocked;
      return result.wait_for(std::chrono::milliseconds(50)) == std::future_status::ready;
    };
    try {
      while (!finishes()) {
        if (PyErr_CheckSignals() != 0) throw nb::python_error();
        on_progress(job.progress.load());
      }
    } catch (...) {
      job.cancelled = true;
      while (!finishes()) continue;
      throw;
    }
    return result.get();
  }

  int threads;
  nb::callable on_progress;
};

template <class Scalar, class T>
nb::ndarray<nb::numpy, Scalar> to_numpy(Buffer<T>&& buffer, std::initializer_list<std::size_t> shape) {
  auto* kept = new Buffer<T>(std::move(buffer));
  return {kept->data(), shape, nb::capsule(kept, [](void* owned) noexcept { delete static_cast<Buffer<T>*>(owned); })};
}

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

nb::dict finish(const Runner& run, Marched& marched, const Bounds& bounds, std::optional<double> distance) {
  const Box walls = box_of(bounds);
  PolygonMesh mesh;
  Buffer<Triangle> triangles;
  std::size_t cells = 0;
  int unwelded = 0;
  run([&](Job& job) {
    mesh = assemble(job, marched.batches, walls);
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

template <class Format>
nb::bytes text_from(const Format& format) {
  std::string text;
  {
    const nb::gil_scoped_release unlocked;
    text = format();
  }
  return nb::bytes(text.data(), text.size());
}

void bind_marching(nb::module_& module) {
  module.def("simd_levels", simd_levels);
  module.attr("WHOLE_VOLUME") = kWholeVolume;
  nb::exception<TooManyCells>(module, "TooManyCells");
  nb::class_<Runner>(module, "Runner").def(nb::init<int, nb::callable>());
  nb::class_<Net>(module, "Net")
      .def("__init__", [](Net* net) { new (net) Net(empty_net()); })
      .def("add_layer", add_layer);
  nb::class_<Problem>(module, "Problem")
      .def(
          "__init__",
          [](Problem* problem, const Net& net, const Bounds& bounds, const std::string& simd) {
            new (problem) Problem{net, box_of(bounds), simd_loops(simd)};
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

  module.def("certify", [](const Runner& run, const Problem& problem) {
    return run([&](Job& job) { return certify(job, problem); });
  });
  module.def("locate", [](const Runner& run, const Problem& problem, Input<double, -1, 2, 3> segments) {
    return run([&](Job& job) { return locate(job, problem, segments_of(segments)); });
  });
  module.def("march", [](const Runner& run, const Problem& problem, const CellSeeds& seeds, double cell_size,
                         std::int64_t max_cells) {
    return run([&](Job& job) { return march(job, problem, seeds, cell_size, max_cells); });
  });
  module.def("finish", finish, nb::arg("run"), nb::arg("marched"), nb::arg("bounds"), nb::arg("distance").none());
}

using Bytes = Input<std::uint8_t, -1>;

template <class T>
std::vector<T> records_of(const Bytes& bytes) {
  const auto* first = reinterpret_cast<const T*>(bytes.data());
  return {first, first + bytes.size() / sizeof(T)};
}

template <class T>
nb::bytes bytes_of(const std::vector<T>& records) {
  return nb::bytes(records.data(), records.size() * sizeof(T));
}

// Records cross as bytes, in the layout of kernels/frontier.h.
void bind_frontiers(nb::module_& module) {
  module.def("first_frontier", [](const Runner& run, const Problem& problem, const CellSeeds& seeds) {
    const Frontier frontier = run([&](Job& job) { return first_frontier(job, problem, seeds); });
    return nb::make_tuple(bytes_of(frontier.cells), bytes_of(frontier.states));
  });
  module.def("trace_exactly", [](const Runner& run, const Problem& problem, Bytes states, Input<int, -1> cells) {
    return bytes_of(run([&](Job& job) {
      return trace_exactly(job, problem, records_of<Word>(states), {cells.data(), cells.data() + cells.size()});
    }));
  });
  nb::class_<Collector>(module, "Collector")
      .def(nb::init<const Problem&>(), nb::keep_alive<1, 2>())
      .def("add",
           [](Collector& collector, Bytes cells, Bytes corners) {
             collector.add(records_of<FrontierCell>(cells), records_of<FrontierCorner>(corners));
           })
      .def("finish", [](Collector& collector, const Runner& run) {
        return run([&](Job& job) { return collector.finish(job); });
      });
}

void bind_meshes(nb::module_& module) {
  nb::class_<Survey>(module, "Survey")
      .def_ro("components", &Survey::components)
      .def_ro("rim_edges", &Survey::rim_edges)
      .def_ro("hole_edges", &Survey::hole_edges)
      .def_ro("repeated_edges", &Survey::repeated_edges)
      .def_ro("pinched_vertices", &Survey::pinched_vertices)
      .def_ro("unused_vertices", &Survey::unused_vertices)
      .def_ro("area", &Survey::area)
      .def_ro("volume", &Survey::volume);
  module.def("survey",
             [](const Runner& run, Input<double, -1, 3> points, Input<int, -1, 3> faces, const Bounds& bounds) {
               return run([&](Job& job) {
                 return survey(job, reinterpret_cast<const Point*>(points.data()), points.shape(0),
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

}  // namespace
}  // namespace o2m

NB_MODULE(_native, module) {
  o2m::bind_marching(module);
  o2m::bind_frontiers(module);
  o2m::bind_meshes(module);
}
