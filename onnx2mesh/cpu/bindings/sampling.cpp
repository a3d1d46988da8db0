// Meshing a field that Python evaluates.
#include "cpu/bindings/common.h"
#include "cpu/meshes/decimate/decimate.h"
#include "cpu/sampling/measure/repair.h"
#include "cpu/sampling/refine/refiner.h"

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
      const nb::gil_scoped_acquire locked;
      if (is_shareable) {
        [[maybe_unused]] const SubnormalsFlushed flushed;
        return call(points, count, values);
      }
      runner.on_progress(0);
      call(points, count, values);
    };
    const SampledField field = {locked_call, std::max<std::size_t>(batch, 1), is_shareable};
    if (is_shareable) return runner([&](Job& job) { return work(job, field); });
    const nb::gil_scoped_release unlocked;
    Job job(runner.threads);
    return work(job, field);
  }

  nb::callable function;
  std::size_t batch;
  bool is_shareable;
};

auto roots_between(const Runner& runner, const PythonField& source, Input<double, -1, 2, 3> ends,
                   Input<double, -1, 2> values, double precision) {
  if (ends.shape(0) != values.shape(0)) throw std::invalid_argument("each segment needs its two values");
  const auto* points = reinterpret_cast<const Point*>(ends.data());
  std::vector<Bracket> brackets;
  for (std::size_t at = 0; at < ends.shape(0); ++at)
    brackets.push_back({{points[2 * at], points[2 * at + 1]}, {values(at, 0), values(at, 1)}, precision});
  Buffer<double> fractions;
  const auto search = [&](Job& job, const SampledField& field) { return find_certain_roots(job, field, brackets); };
  for (const Root& root : source.run(runner, search)) fractions.push_back(root.fraction);
  return to_numpy<double>(std::move(fractions), {brackets.size()});
}

}  // namespace

void bind_sampling(nb::module_& module) {
  nb::exception<TooManySamples>(module, "TooManySamples");
  nb::class_<PythonField>(module, "SampledField").def(nb::init<nb::callable, std::size_t, bool>());
  nb::class_<SampledMesh>(module, "SampledMesh")
      .def("__len__", [](const SampledMesh& sampled) { return sampled.mesh.triangles.size(); })
      .def("arrays", [](const SampledMesh& sampled) { return arrays_of(TriangleMesh(sampled.mesh)); });
  module.def("sample_surface", [](const Runner& runner, const PythonField& source, const Bounds& bounds, double error,
                                  std::size_t most, bool cap, Input<double, -1, 3> hints) {
    return source.run(runner, [&](Job& job, const SampledField& field) {
      return sample_surface(job, field, box_of(bounds), error, most, cap,
                            {points_of(hints), points_of(hints) + hints.shape(0)});
    });
  });
  module.def("decimate_sampled", [](const Runner& runner, const SampledMesh& sampled, const Bounds& bounds,
                                    double distance) {
    const Evidence evidence = {box_of(bounds), sampled.faces.data(), sampled.peaks.data(), sampled.peaks.size()};
    return arrays_of(runner([&](Job& job) { return decimate_sampled(job, sampled.mesh.view(), evidence, distance); }));
  });
  module.def("repair",
             [](const Runner& runner, const PythonField& source, Input<double, -1, 3> vertices, Input<int, -1, 3> faces,
                const Bounds& bounds, double tolerance, const SampledMesh& sampled, bool may_edit) {
               Repaired repaired = source.run(runner, [&](Job& job, const SampledField& field) {
                 return repair(job, field, view_of(vertices, faces), box_of(bounds), tolerance, sampled.mesh.view(),
                               sampled.doubtful, may_edit);
               });
               return nb::make_tuple(arrays_of(std::move(repaired.mesh)), repaired.distance);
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
