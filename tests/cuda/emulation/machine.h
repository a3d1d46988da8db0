// An emulated GPU: checked memory, and threads as fibers that run in shuffled order.
#pragma once

#include <cstddef>
#include <functional>
#include <string>

#include "device.h"

namespace emulation {

constexpr std::size_t kMostSharedBytes = 48 * 1024;

struct Kernel {
  const char* name;
  // Unpacks the launch's parameter buffer by the kernel's real signature; empty if its size is wrong.
  std::function<void()> (*bind)(const char* buffer, std::size_t size);
};

// From the file that includes the kernels.
const Kernel* find_kernel(const std::string& name);
char* shared_memory();

// Null when the device is full. New memory holds garbage, as on a real one.
void* allocate(std::size_t size);
bool release(void* memory);
bool is_allocated(const void* memory, std::size_t size);
std::size_t total_memory();
std::size_t used_memory();

// Returns what went wrong, if anything.
std::string launch(const std::function<void()>& thread, unsigned blocks, unsigned threads, std::size_t shared_bytes);

}  // namespace emulation
