// An emulated GPU: checked memory, and threads as fibers that run in shuffled order.
#pragma once

#include <cstddef>
#include <cstdlib>
#include <functional>
#include <string>

#include "device.h"

namespace emulation {

constexpr std::size_t kMostSharedBytes = 228 * 1024;

struct Kernel {
  const char* name;
  // Unpacks the launch's parameter buffer by the kernel's real signature; empty if its size is wrong.
  std::function<void()> (*bind)(const char* buffer, std::size_t size);
};

// From the file that includes the kernels.
const Kernel* find_kernel(const std::string& name);

// A number from the environment, which a test may change at any time.
inline long long setting(const char* name, long long otherwise) {
  const char* text = std::getenv(name);
  return text ? std::atoll(text) : otherwise;
}

// Null when the device is full. New memory holds garbage, as on a real one.
void* allocate(std::size_t size);
bool release(void* memory);
void release_all();
bool is_allocated(const void* memory, std::size_t size);
std::size_t total_memory();
std::size_t used_memory();
// True if the 32 bytes around an allocated address were last touched under another stamp.
bool stamp_sector(const void* memory, unsigned stamp);

// A step is what a warp does between two of its barriers or shuffles.
struct Work {
  unsigned long long narrow, wide;  // operations in float32 and in float64
  unsigned long long offered;       // 32 times the operations of each step's busiest lane
  unsigned long long global_bytes;  // in the distinct sectors that each step touches
};

// Returns what went wrong, if anything. Work is counted if EMULATED_GPU_COUNTS is 1.
std::string launch(const std::function<void()>& thread, unsigned blocks, unsigned threads, std::size_t shared_bytes,
                   Work& work);

}  // namespace emulation
