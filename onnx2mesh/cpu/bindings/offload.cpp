// The host's part in marching on a GPU. The device's buffers cross as bytes.
#include "cpu/exact/offload/offload.h"

#include "cpu/bindings/common.h"

namespace o2m {
namespace {

nb::bytes bytes_of(const std::vector<char>& buffer) { return nb::bytes(buffer.data(), buffer.size()); }

nb::dict counts_of(const Offload& offload) {
  const Offload::Counts& counts = offload.counts();
  nb::dict all;
  all["cells"] = counts.cells;
  all["host_cells"] = counts.host_cells;
  all["pieces"] = counts.pieces;
  all["wide_pieces"] = counts.wide_pieces;
  all["ties"] = counts.ties;
  all["leaves"] = counts.leaves;
  all["too_many_units"] = counts.too_many_units;
  all["too_many_pieces"] = counts.too_many_pieces;
  all["wrong_guesses"] = counts.wrong_guesses;
  all["host_leaves"] = counts.host_leaves;
  return all;
}

void bind_plan(nb::module_& module) {
  module.attr("WARP") = kWarp;
  module.attr("PRODUCT_THREADS") = kProductThreads;
  module.attr("CHECK_THREADS") = kCheckThreads;
  module.attr("CHECK_SHARED_BYTES") = sizeof(CheckMemory);
  nb::class_<DevicePlan>(module, "DevicePlan")
      .def(nb::init<const BoxedNet&, int, int, int>())
      .def("network", [](const DevicePlan& plan, const BoxedNet& boxed) { return bytes_of(plan.network(boxed)); })
      .def("input_bytes", &DevicePlan::input_bytes)
      .def_ro("flood_threads", &DevicePlan::flood_threads)
      .def_ro("flood_shared_bytes", &DevicePlan::flood_shared_bytes)
      .def_prop_ro("output_bytes", &DevicePlan::most_output_bytes)
      .def_prop_ro("workspace_bytes", [](const DevicePlan& plan) { return plan.plan.workspace_bytes; })
      .def_prop_ro("most_seeds", [](const DevicePlan& plan) { return plan.plan.limits.seeds; })
      .def_prop_ro("form_columns", [](const DevicePlan& plan) { return plan.plan.form_columns; });
}

}  // namespace

void bind_offload(nb::module_& module) {
  bind_plan(module);
  nb::exception<DeviceFault>(module, "DeviceFault");
  nb::class_<Offload>(module, "Offload")
      .def(nb::init<const BoxedNet&, const DevicePlan&, const CellSeeds&, double, std::int64_t>(),
           nb::keep_alive<1, 2>(), nb::keep_alive<1, 3>())
      .def("start_round",
           [](Offload& offload, const Runner& run) { return run([&](Job& job) { return offload.start_round(job); }); })
      .def("take",
           [](Offload& offload, int most_leaves, long long most_bytes) {
             std::vector<char> input;
             const int leaves = offload.take(most_leaves, most_bytes, input);
             return nb::make_tuple(leaves, bytes_of(input));
           })
      .def("digest",
           [](Offload& offload, const Runner& run, Input<std::uint64_t, -1> output) {
             run([&](Job& job) { offload.digest(job, reinterpret_cast<const char*>(output.data()), output.nbytes()); });
           })
      .def_prop_ro("cells", [](const Offload& offload) { return offload.counts().cells; })
      .def("counts", counts_of)
      .def("finish", &Offload::finish);
}

}  // namespace o2m
