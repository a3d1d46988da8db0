// The product's kernels, unchanged, built for the emulated GPU.
#include <tuple>

#include "machine.h"
// After the emulation's definitions, which it relies on.
#include SOURCE

namespace emulation {
namespace {

template <auto kernel, class... Parameters>
std::function<void()> bind_parameters(void (*)(Parameters...), const char* buffer, std::size_t size) {
  static std::tuple<Parameters...> values;  // static, because a kernel may not read the host's heap
  std::size_t offset = 0;
  const auto read = [&](auto& value) {
    offset = (offset + sizeof value - 1) / sizeof value * sizeof value;
    if (offset + sizeof value <= size) std::memcpy(&value, buffer + offset, sizeof value);
    offset += sizeof value;
  };
  std::apply([&](auto&... each) { (read(each), ...); }, values);
  if (offset != size) return {};
  return [] { std::apply(kernel, values); };
}

template <auto kernel>
std::function<void()> bind(const char* buffer, std::size_t size) {
  return bind_parameters<kernel>(kernel, buffer, size);
}

#define KERNEL(name) {#name, bind<o2m::name>},
const Kernel kernels[] = {ALL_KERNELS};

}  // namespace

const Kernel* find_kernel(const std::string& name) {
  for (const Kernel& kernel : kernels)
    if (name == kernel.name) return &kernel;
  return nullptr;
}

}  // namespace emulation
