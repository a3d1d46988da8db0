// Meshing a field that Python evaluates.
#include <nanobind/stl/map.h>
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/tuple.h>

#include "cpu/bindings/common.h"
#include "cpu/meshes/decimate/decimate.h"
#include "cpu/meshes/remesh/pull.h"
#include "cpu/sampling/contour/sampler.h"
#include "cpu/sampling/measure/gaps.h"
#include "cpu/sampling/roots/roots.h"
#include "cpu/sampling/tape/excess.h"

#ifdef __SSE2__
#include <xmmintrin.h>
#endif

namespace o2m {
namespace {

// On x86, tiny weights make subnormal numbers that slow a network severalfold. onnxruntime's own setting for
// this would change the rounding of the user's thread for good, and not reach ours.
#ifdef __SSE2__
struct SubnormalsFlushed {
  SubnormalsFlushed() { _mm_setcsr(before | 0x8040); }
  ~SubnormalsFlushed() { _mm_setcsr(before); }
  const unsigned before = _mm_getcsr();
};
#else
struct SubnormalsFlushed {};
#endif

// A field that Python evaluates. Whichever thread calls it takes the GIL.
struct PythonField {
  void call(const Point* points, std::size_t count, double* values) const {
    const auto result =
        nb::cast<Input<double, -1>>(function(to_numpy<double>(Buffer<Point>(points, points + count), {count, 3})));
    if (result.size() != count) throw std::invalid_argument("the field must give one value for each point");
    std::copy_n(result.data(), count, values);
  }

  // Runs `work(job, field)`. A field that threads may not share stays on this thread, and so must the work.
  template <class Work>
  auto run(const Runner& runner, const Work& work) const {
    const auto locked_call = [&](const Point* points, std::size_t count, double* values) {
      if (is_shareable) {
        [[maybe_unused]] const SubnormalsFlushed flushed;
        if (tape && tape->evaluate(points, count, values)) return;
        const nb::gil_scoped_acquire locked;
        return call(points, count, values);
      }
      const nb::gil_scoped_acquire locked;
      runner.on_progress(0);
      call(points, count, values);
    };
    const SampledField field = {locked_call, std::max<std::size_t>(batch, 1), is_shareable, tape && tape->is_wide()};
    if (is_shareable) return runner([&](Job& job) { return work(job, field); });
    const nb::gil_scoped_release unlocked;
    Job job(runner.threads);
    return work(job, field);
  }

  nb::callable function;
  std::size_t batch;
  bool is_shareable;
  std::shared_ptr<TapeExcess> tape;  // that gives the same values, or null
};

using Points = Input<double, -1, 3>;

auto roots_between(const Runner& runner, const PythonField& source, Input<double, -1, 2, 3> ends,
                   Input<double, -1, 2> values, double precision) {
  if (ends.shape(0) != values.shape(0)) throw std::invalid_argument("each segment needs its two values");
  const auto* points = reinterpret_cast<const Point*>(ends.data());
  Buffer<Segment> segments;
  for (std::size_t at = 0; at < ends.shape(0); ++at)
    segments.push_back({{points[2 * at], points[2 * at + 1]}, {values(at, 0), values(at, 1)}});
  const auto search = [&](Job& job, const SampledField& field) {
    return find_certain_roots(job, field, segments, precision);
  };
  return to_numpy<double>(source.run(runner, search), {segments.size()});
}

// A quarter of the tolerance below and above a vertex, for each of about so many faces.
auto points_beside(const SampledMesh& sampled, std::size_t faces, double tolerance) {
  const TriangleMesh& mesh = sampled.fine.mesh;
  Buffer<Point> points;
  for (std::size_t face = 0; face < mesh.triangles.size(); face += mesh.triangles.size() / faces + 1) {
    const Corners corners = corners_of(mesh.triangles[face], mesh.points.data());
    for (const double way : {-0.25, 0.25})
      points.push_back(corners[0] + way * tolerance * unit_or_zero(normal_of(corners)));
  }
  const std::size_t count = points.size();
  return to_numpy<double>(std::move(points), {count, 3});
}

// The known points of the surface that are further than `distance` from their own faces.
auto far_peaks(const SampledMesh& sampled, double distance) {
  const auto& [mesh, evidence] = sampled.fine;
  Buffer<Point> peaks;
  for (std::size_t face = 0; face < evidence.size(); ++face) {
    if (!evidence[face].has_peak) continue;
    const Corners corners = corners_of(mesh.triangles[face], mesh.points.data());
    const Vec3 normal = normal_of(corners);
    if (std::pow(dot(evidence[face].peak - corners[0], normal), 2) > distance * distance * squared(normal))
      peaks.push_back(evidence[face].peak);
  }
  const std::size_t count = peaks.size();
  return to_numpy<double>(std::move(peaks), {count, 3});
}

// Their points on the mesh and on the surface, and their distances.
nb::tuple columns_of(const std::vector<Gap>& gaps) {
  Buffer<Point> on_mesh, on_surface;
  Buffer<double> distances;
  for (const Gap& gap : gaps)
    on_mesh.push_back(gap.on_mesh), on_surface.push_back(gap.on_surface), distances.push_back(gap.distance);
  return nb::make_tuple(to_numpy<double>(std::move(on_mesh), {gaps.size(), 3}),
                        to_numpy<double>(std::move(on_surface), {gaps.size(), 3}),
                        to_numpy<double>(std::move(distances), {gaps.size()}));
}

nb::tuple gaps_at(const Runner& runner, const PythonField& source, Points points, Points normals, const Bounds& bounds,
                  double scale, double reach) {
  if (points.shape(0) != normals.shape(0)) throw std::invalid_argument("each point needs its normal");
  std::vector<Gap> gaps;
  for (std::size_t at = 0; at < points.shape(0); ++at)
    gaps.push_back({points_of(points)[at], points_of(normals)[at] - Point{}});
  source.run(runner, [&](Job& job, const SampledField& field) {
    const DistanceSearch search(job, field, box_of(bounds), scale, reach);
    search.evaluate(gaps), search.along_normals(gaps), search.all_around(gaps, scale);
  });
  return columns_of(gaps);
}

}  // namespace

void bind_sampling(nb::module_& module) {
  module.attr("UNKNOWN") = kUnknown;
  nb::exception<TooManySamples>(module, "TooManySamples");
  nb::exception<TooManyCubes>(module, "TooManyCubes");
  nb::class_<TapeExcess>(module, "TapeExcess")
      .def(
          "__init__",
          [](TapeExcess* self, const Tape& tape, const Bounds& domain, double level, double sign, bool is_strict,
             int curve) {
            new (self) TapeExcess(tape, box_of(domain), level, sign, is_strict, TapeExcess::Curve(curve));
          },
          nb::keep_alive<1, 2>())
      .def("take_count", &TapeExcess::take_count);
  nb::class_<PythonField>(module, "SampledField")
      .def(nb::init<nb::callable, std::size_t, bool, std::shared_ptr<TapeExcess>>(), nb::arg("function"),
           nb::arg("batch"), nb::arg("is_shareable"), nb::arg("tape") = nb::none());
  nb::class_<SamplingPlan>(module, "SamplingPlan").def(nb::init<double, double, bool, std::size_t, bool, bool>());
  nb::class_<SampledMesh>(module, "SampledMesh")
      .def_ro("feature_size", &SampledMesh::feature_size)
      .def_ro("counters", &SampledMesh::counters)
      .def("__len__", [](const SampledMesh& sampled) { return sampled.fine.mesh.triangles.size(); })
      .def("far_peaks", far_peaks)
      .def("points_beside", points_beside)
      .def("arrays", [](const SampledMesh& sampled) { return arrays_of(TriangleMesh(sampled.fine.mesh)); });
  module.def("sample_surface",
             [](const Runner& runner, const PythonField& source, const Bounds& bounds, const SamplingPlan& plan) {
               return source.run(runner, [&](Job& job, const SampledField& field) {
                 return sample_surface(job, field, box_of(bounds), plan);
               });
             });
  module.def(
      "decimate_sampled", [](const Runner& runner, const SampledMesh& sampled, const Bounds& bounds, double distance) {
        const Testimony testimony = {box_of(bounds), sampled.fine.evidence.data()};
        return arrays_of(
            runner([&](Job& job) { return decimate_sampled(job, sampled.fine.mesh.view(), testimony, distance); }));
      });
  module.def("widest_gaps",
             [](const Runner& runner, const PythonField& source, Points vertices, Input<int, -1, 3> faces,
                const SampledMesh& sampled, const Bounds& bounds, double tolerance, Points suspects, int seed) {
               return columns_of(source.run(runner, [&](Job& job, const SampledField& field) {
                 return widest_gaps(job, field, view_of(vertices, faces), sampled.fine.mesh.view(), box_of(bounds),
                                    tolerance, {points_of(suspects), points_of(suspects) + suspects.shape(0)}, seed);
               }));
             });
  module.def("gaps_at", gaps_at);
  module.def("pull_to_surface", [](const Runner& runner, Points vertices, Input<int, -1, 3> faces, const Bounds& bounds,
                                   Points on_mesh, Points on_surface, double tolerance) {
    const std::size_t count = std::min(on_mesh.shape(0), on_surface.shape(0));
    return arrays_of(runner([&](Job& job) {
      return pull_to_surface(job, view_of(vertices, faces), box_of(bounds), points_of(on_mesh), points_of(on_surface),
                             count, tolerance);
    }));
  });
  module.def("evaluate", [](const Runner& runner, const PythonField& source, Input<double, -1, 3> points) {
    Buffer<double> values(points.shape(0));
    if (!values.empty())
      source.run(runner, [&](Job& job, const SampledField& field) {
        field.evaluate(job, points_of(points), values.size(), values.data());
      });
    return to_numpy<double>(std::move(values), {points.shape(0)});
  });
  module.def("roots_between", roots_between);
}

}  // namespace o2m
