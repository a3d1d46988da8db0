// The host's part in marching on a GPU.
#include "cpu/bindings/common.h"
#include "cpu/march/frontier_host.h"

namespace o2m {
namespace {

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

}  // namespace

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

}  // namespace o2m
