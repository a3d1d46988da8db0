// What nvcc gives a kernel, for building the product's .cu file with a host compiler.
#pragma once

#include <cmath>
#include <cstring>

#define __device__
#define __global__
#define __shared__
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(...)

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
void maybe_yield();

template <class T>
T from_lane(unsigned mask, T value, unsigned lane) {
  unsigned long long bits = 0;
  std::memcpy(&bits, &value, sizeof value);
  bits = exchange(mask, bits)[lane % 32];
  std::memcpy(&value, &bits, sizeof value);
  return value;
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

inline unsigned atomicAdd(unsigned* at, unsigned amount) {
  emulation::maybe_yield();
  return (*at += amount) - amount;
}

inline unsigned long long atomicCAS(unsigned long long* at, unsigned long long expected, unsigned long long value) {
  emulation::maybe_yield();
  const unsigned long long old = *at;
  if (old == expected) *at = value;
  return old;
}
