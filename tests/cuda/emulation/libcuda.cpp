// A stand-in libcuda.so.1: the driver calls that PyCUDA makes for onnx2mesh, over the emulated GPU.
// The toolkit's own header checks their signatures. Every other call is generated, and fails.
#include <cuda.h>
#include <elf.h>
#include <unistd.h>

#include <csignal>
#include <cstdio>
#include <map>

#include "machine.h"

using namespace emulation;

namespace {

const CUcontext kContext = reinterpret_cast<CUcontext>(0x10);
thread_local int context_depth = 0;
pid_t owner = 0;
// What a kernel may have without asking, and what each has asked for.
constexpr unsigned kUsualSharedBytes = 48 * 1024;
std::map<CUfunction, unsigned> allowed_shared_bytes;

long long most_shared_bytes() { return setting("EMULATED_GPU_SHARED_BYTES", 99 * 1024); }

void note(const std::string& event) {
  const char* path = std::getenv("EMULATED_GPU_LOG");
  if (std::FILE* file = path ? std::fopen(path, "a") : nullptr) {
    std::fprintf(file, "%d %s\n", getpid(), event.c_str());
    std::fclose(file);
  }
}

// Counts a launch against a setting, and tells how many have gone past it.
long long launches_past(const char* name, long long& count) {
  const long long limit = setting(name, 0);
  return limit ? ++count - limit : -1;
}

void* host_view(CUdeviceptr pointer) { return reinterpret_cast<void*>(pointer); }

template <class T, class Value>
CUresult give(T* result, Value value) {
  *result = T(value);
  return CUDA_SUCCESS;
}

template <class Work>
CUresult on_memory(CUdeviceptr pointer, std::size_t size, Work work) {
  if (!context_depth) return CUDA_ERROR_INVALID_CONTEXT;
  if (!is_allocated(host_view(pointer), size)) return CUDA_ERROR_INVALID_VALUE;
  note("copy " + std::to_string(size));
  work();
  return CUDA_SUCCESS;
}

}  // namespace

// As with the real driver, a process that is forked after this call cannot use it.
CUresult cuInit(unsigned) {
  note("start");
  if (!owner) owner = getpid();
  if (owner != getpid()) return CUDA_ERROR_NOT_INITIALIZED;
  return std::getenv("EMULATED_GPU_ABSENT") ? CUDA_ERROR_NO_DEVICE : CUDA_SUCCESS;
}

CUresult cuDriverGetVersion(int* version) { return give(version, setting("EMULATED_GPU_DRIVER", CUDA_VERSION)); }
CUresult cuDeviceGetCount(int* count) { return give(count, 1); }
CUresult cuDeviceGet(CUdevice* device, int ordinal) { return ordinal ? CUDA_ERROR_INVALID_DEVICE : give(device, 0); }

CUresult cuGetErrorString(CUresult error, const char** text) {
  return give(text, error == CUDA_ERROR_OUT_OF_MEMORY ? "out of memory"
                    : error == CUDA_ERROR_NO_DEVICE   ? "no CUDA-capable device is detected"
                                                      : "refused by the emulated GPU");
}

CUresult cuDeviceGetName(char* name, int length, CUdevice) {
  std::snprintf(name, length, "Emulated GPU");
  return CUDA_SUCCESS;
}

CUresult cuDeviceGetPCIBusId(char* name, int length, CUdevice) {
  std::snprintf(name, length, "0000:01:00.0");
  return CUDA_SUCCESS;
}

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice) {
  if (attribute == CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN) return give(value, most_shared_bytes());
  if (attribute == CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT) return give(value, 2);
  if (attribute == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR) return give(value, 8);
  if (attribute == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR) return give(value, 0);
  return CUDA_ERROR_NOT_SUPPORTED;
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice) { return give(context, kContext); }
CUresult cuDevicePrimaryCtxRelease(CUdevice) { return CUDA_SUCCESS; }

CUresult cuCtxCreate(CUcontext* context, CUctxCreateParams*, unsigned, CUdevice) {
  note("open");
  ++context_depth;
  return give(context, kContext);
}

// It is how PyCUDA ends a context, which must be current.
CUresult cuCtxDetach(CUcontext) {
  if (!context_depth) return CUDA_ERROR_INVALID_CONTEXT;
  note("close " + std::to_string(used_memory()));
  release_all();
  allowed_shared_bytes.clear();
  --context_depth;
  return CUDA_SUCCESS;
}

CUresult cuCtxGetDevice(CUdevice* device) { return context_depth ? give(device, 0) : CUDA_ERROR_INVALID_CONTEXT; }
CUresult cuCtxPushCurrent(CUcontext context) {
  return context == kContext ? give(&context_depth, context_depth + 1) : CUDA_ERROR_INVALID_CONTEXT;
}

CUresult cuCtxPopCurrent(CUcontext* context) {
  if (!context_depth) return CUDA_ERROR_INVALID_CONTEXT;
  --context_depth;
  return context ? give(context, kContext) : CUDA_SUCCESS;
}

// The image must be what nvcc really made, though it is the host build of the same source that runs.
CUresult cuModuleLoadDataEx(CUmodule* module, const void* image, unsigned, CUjit_option*, void**) {
  const auto* header = static_cast<const Elf64_Ehdr*>(image);
  if (std::memcmp(header->e_ident, ELFMAG, SELFMAG) || header->e_machine != EM_CUDA) return CUDA_ERROR_INVALID_IMAGE;
  return give(module, new std::string(static_cast<const char*>(image), header->e_shoff));
}

CUresult cuModuleUnload(CUmodule module) {
  delete reinterpret_cast<std::string*>(module);
  return CUDA_SUCCESS;
}

CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
  const bool is_compiled =
      reinterpret_cast<std::string*>(module)->find(std::string(".text.") + name + '\0') != std::string::npos;
  return is_compiled && find_kernel(name) ? give(function, find_kernel(name)) : CUDA_ERROR_NOT_FOUND;
}

CUresult cuFuncSetBlockShape(CUfunction, int, int, int) { return CUDA_SUCCESS; }

CUresult cuFuncSetAttribute(CUfunction function, CUfunction_attribute attribute, int value) {
  if (attribute != CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES) return CUDA_ERROR_NOT_SUPPORTED;
  return value > most_shared_bytes() ? CUDA_ERROR_INVALID_VALUE : give(&allowed_shared_bytes[function], value);
}

CUresult cuMemGetInfo(std::size_t* free, std::size_t* total) {
  *total = total_memory();
  return give(free, *total - used_memory());
}

CUresult cuMemAlloc(CUdeviceptr* pointer, std::size_t size) {
  if (!context_depth || !size) return size ? CUDA_ERROR_INVALID_CONTEXT : CUDA_ERROR_INVALID_VALUE;
  void* memory = allocate(size);
  note("holds " + std::to_string(used_memory()));
  return memory ? give(pointer, memory) : CUDA_ERROR_OUT_OF_MEMORY;
}

CUresult cuMemFree(CUdeviceptr pointer) {
  return release(host_view(pointer)) ? CUDA_SUCCESS : CUDA_ERROR_INVALID_VALUE;
}

CUresult cuMemcpyHtoD(CUdeviceptr to, const void* from, std::size_t size) {
  return on_memory(to, size, [&] { std::memcpy(host_view(to), from, size); });
}

CUresult cuMemcpyDtoH(void* to, CUdeviceptr from, std::size_t size) {
  return on_memory(from, size, [&] { std::memcpy(to, host_view(from), size); });
}

CUresult cuMemcpyDtoD(CUdeviceptr to, CUdeviceptr from, std::size_t size) {
  return is_allocated(host_view(from), size) ? cuMemcpyHtoD(to, host_view(from), size) : CUDA_ERROR_INVALID_VALUE;
}

CUresult cuMemsetD8(CUdeviceptr to, unsigned char value, std::size_t size) {
  return on_memory(to, size, [&] { std::memset(host_view(to), value, size); });
}

CUresult cuLaunchKernel(CUfunction function, unsigned grid_x, unsigned grid_y, unsigned grid_z, unsigned block_x,
                        unsigned block_y, unsigned block_z, unsigned shared_bytes, CUstream, void** parameters,
                        void** extra) {
  if (!context_depth) return CUDA_ERROR_INVALID_CONTEXT;
  if (grid_y * grid_z * block_y * block_z != 1 || parameters || extra[0] != CU_LAUNCH_PARAM_BUFFER_POINTER ||
      extra[2] != CU_LAUNCH_PARAM_BUFFER_SIZE)
    return CUDA_ERROR_NOT_SUPPORTED;
  if (shared_bytes > std::max(kUsualSharedBytes, allowed_shared_bytes[function])) return CUDA_ERROR_INVALID_VALUE;
  static long long towards_failure = 0, towards_interrupt = 0;
  if (launches_past("EMULATED_GPU_FAILS_AT", towards_failure) >= 0) return CUDA_ERROR_LAUNCH_FAILED;
  if (launches_past("EMULATED_GPU_INTERRUPTS_AT", towards_interrupt) == 0) std::raise(SIGINT);
  const auto* kernel = reinterpret_cast<const Kernel*>(function);
  const std::function<void()> thread = kernel->bind(static_cast<char*>(extra[1]), *static_cast<std::size_t*>(extra[3]));
  Work work{};
  const std::string fault = thread ? launch(thread, grid_x, block_x, shared_bytes, work) : "wrong parameter size";
  std::string event = std::string("launch ") + kernel->name;
  for (const auto count : {work.narrow, work.wide, work.offered, work.global_bytes})
    event += " " + std::to_string(count);
  note(event);
  if (fault.empty()) return CUDA_SUCCESS;
  std::fprintf(stderr, "emulated GPU: %s: %s\n", kernel->name, fault.c_str());
  return CUDA_ERROR_LAUNCH_FAILED;
}
