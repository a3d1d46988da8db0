// Meshing a field that Python evaluates.
#include "cpu/adaptive/contour.h"
#include "cpu/bindings/common.h"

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

// The caller keeps `function` alive. The kernel's threads each take the GIL to call it.
SampledField field_of(nb::handle function, std::size_t batch) {
  const auto call = [function](const Point* points, std::size_t count, double* values) {
    Buffer<Point> copy(points, points + count);
    const nb::gil_scoped_acquire locked;
    [[maybe_unused]] const SubnormalsFlushed flushed;
    const auto result = nb::cast<Input<double, -1>>(function(to_numpy<double>(std::move(copy), {count, 3})));
    if (result.size() != count) throw std::invalid_argument("the field must give one value for each point");
    std::copy_n(result.data(), count, values);
  };
  return {call, std::max<std::size_t>(batch, 1)};
}

auto roots_between(const Runner& run, nb::callable function, std::size_t batch, Input<double, -1, 2, 3> ends,
                   Input<double, -1, 2> values, double precision) {
  if (ends.shape(0) != values.shape(0)) throw std::invalid_argument("each segment needs its two values");
  const auto* points = reinterpret_cast<const Point*>(ends.data());
  std::vector<Bracket> brackets;
  for (std::size_t at = 0; at < ends.shape(0); ++at)
    brackets.push_back({{points[2 * at], points[2 * at + 1]}, {values(at, 0), values(at, 1)}});
  const SampledField field = field_of(function, batch);
  Buffer<double> fractions;
  for (const Root& root : run([&](Job& job) { return find_roots(job, field, brackets, precision); }))
    fractions.push_back(root.fraction);
  return to_numpy<double>(std::move(fractions), {brackets.size()});
}

}  // namespace

void bind_sampling(nb::module_& module) {
  nb::exception<TooManySamples>(module, "TooManySamples");
  nb::class_<Refiner>(module, "Refiner")
      .def("__init__",
           [](Refiner* refiner, nb::callable function, std::size_t batch, const Bounds& bounds, double error,
              std::size_t most) { new (refiner) Refiner(box_of(bounds), field_of(function, batch), error, most); })
      .def("look_at",
           [](Refiner& refiner, Input<double, -1, 3> points) {
             for (std::size_t at = 0; at < points.shape(0); ++at) refiner.look_at(points_of(points)[at]);
           })
      .def("tighten", [](Refiner& refiner, const Runner& run,
                         double factor) { run([&](Job& job) { refiner.tighten(job, factor); }); })
      .def("mesh", [](Refiner& refiner, const Runner& run, bool cap) {
        return arrays_of(run([&](Job& job) {
          refiner.run(job);
          return contour(job, refiner, cap);
        }));
      });
  module.def("evaluate", [](const Runner& run, nb::callable function, std::size_t batch, Input<double, -1, 3> points) {
    const SampledField field = field_of(function, batch);
    Buffer<double> values(points.shape(0));
    run([&](Job& job) { field.evaluate(job, points_of(points), values.size(), values.data()); });
    return to_numpy<double>(std::move(values), {points.shape(0)});
  });
  module.def("roots_between", roots_between);
}

}  // namespace o2m
