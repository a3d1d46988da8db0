// What the bindings share: running a job in the background, and passing arrays.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <future>

#include "cpu/spatial/tree.h"

namespace nb = nanobind;

namespace o2m {

template <class T, nb::ssize_t... Shape>
using Input = nb::ndarray<const T, nb::shape<Shape...>, nb::c_contig, nb::device::cpu>;
using Bounds = std::array<double, 6>;

inline Box box_of(const Bounds& b) { return {{b[0], b[1], b[2]}, {b[3], b[4], b[5]}}; }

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

inline const Point* points_of(const Input<double, -1, 3>& points) {
  return reinterpret_cast<const Point*>(points.data());
}

inline MeshView view_of(const Input<double, -1, 3>& points, const Input<int, -1, 3>& faces) {
  return {points_of(points), points.shape(0), reinterpret_cast<const Triangle*>(faces.data()), faces.shape(0)};
}

inline const Index* checked_starts(const Input<int, -1>& corners, const Input<int, -1>& starts) {
  const auto* offsets = reinterpret_cast<const Index*>(starts.data());
  if (starts.size() == 0 || !std::is_sorted(offsets, offsets + starts.size()) ||
      offsets[starts.size() - 1] > corners.size())
    throw std::invalid_argument("the faces' starts do not fit their corners");
  return offsets;
}

inline nb::tuple arrays_of(TriangleMesh&& mesh) {
  const std::size_t vertices = mesh.points.size(), faces = mesh.triangles.size();
  return nb::make_tuple(to_numpy<double>(std::move(mesh.points), {vertices, 3}),
                        to_numpy<int>(std::move(mesh.triangles), {faces, 3}));
}

void bind_marching(nb::module_& module);
void bind_offload(nb::module_& module);
void bind_meshes(nb::module_& module);
void bind_sampling(nb::module_& module);
void bind_tape(nb::module_& module);
void bind_formats(nb::module_& module);
void bind_audits(nb::module_& module);

}  // namespace o2m
