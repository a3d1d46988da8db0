#include "cpu/bindings/common.h"

NB_MODULE(_native, module) {
  nanobind::set_leak_warnings(false);  // an exception that is kept until exit holds its frames, and our objects in them
  nb::class_<o2m::Runner>(module, "Runner").def(nb::init<int, nb::callable>());
  o2m::bind_marching(module);
  o2m::bind_offload(module);
  o2m::bind_meshes(module);
  o2m::bind_sampling(module);
  o2m::bind_tape(module);
  o2m::bind_formats(module);
  o2m::bind_audits(module);
}
