// What nvcc gives a kernel, for building the product's .cu file with a host compiler.
#pragma once

#include <cmath>
#include <cstring>

#define __device__
#define __global__
#define __shared__
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(...)
// Each resident block has its own, so `extern __shared__ double shared_scratch[]` must declare a pointer.
#define shared_scratch (*shared_window)

using std::fma;

namespace emulation {

struct Dimensions {
  unsigned x, y, z;
};

struct Registers {
  Dimensions thread, block, block_size, grid_size;
};

// Of the thread that is running.
const Registers& registers();
// Waits for the whole warp, and returns what each of its lanes offered.
const unsigned long long* exchange(unsigned mask, unsigned long long offer);
void block_barrier();
// Lets other threads run, at random, so that atomics interleave.
void before_atomic(const void* at, std::size_t size);
// Does nothing, unless a test has asked for atomics that tear.
void within_atomic(const void* at);

template <class T>
T from_lane(unsigned mask, T value, unsigned lane) {
  unsigned long long bits = 0;
  std::memcpy(&bits, &value, sizeof value);
  bits = exchange(mask, bits)[lane % 32];
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

template <class T, class Change>
__attribute__((noinline, no_sanitize("kernel-address"))) T atomically(T* at, const Change change) {
  before_atomic(at, sizeof(T));
  const T old = *at;
  within_atomic(at);
  if (change(old) != old) *at = change(old);
  return old;
}

}  // namespace emulation

#define threadIdx (emulation::registers().thread)
#define blockIdx (emulation::registers().block)
#define blockDim (emulation::registers().block_size)
#define gridDim (emulation::registers().grid_size)

template <class T>
T __shfl_sync(unsigned mask, T value, int lane) {
  return emulation::from_lane(mask, value, lane);
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int flips) {
  return emulation::from_lane(mask, value, threadIdx.x ^ flips);
}

inline unsigned __ballot_sync(unsigned mask, bool vote) {
  const unsigned long long* votes = emulation::exchange(mask, vote);
  unsigned result = 0;
  for (int lane = 0; lane < 32; ++lane) result |= unsigned(votes[lane]) << lane;
  return result;
}

inline void __syncwarp() { emulation::exchange(~0u, 0); }
inline void __syncthreads() { emulation::block_barrier(); }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }

inline unsigned __float_as_uint(float value) { return __builtin_bit_cast(unsigned, value); }
inline float __uint_as_float(unsigned bits) { return __builtin_bit_cast(float, bits); }

template <class T>
T atomicAdd(T* at, T amount) {
  return emulation::atomically(at, [=](T old) { return old + amount; });
}

template <class T>
T atomicCAS(T* at, T expected, T value) {
  return emulation::atomically(at, [=](T old) { return old == expected ? value : old; });
}

inline unsigned atomicOr(unsigned* at, unsigned bits) {
  return emulation::atomically(at, [=](unsigned old) { return old | bits; });
}

inline unsigned atomicMax(unsigned* at, unsigned value) {
  return emulation::atomically(at, [=](unsigned old) { return old > value ? old : value; });
}
