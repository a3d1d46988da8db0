// What lets one source serve the CPU, at every SIMD level, and the GPU.
#pragma once

// Internal linkage: a copy built for AVX-512 must never be linked into baseline code.
#ifdef __CUDACC__
#define O2M_INLINE static __device__ __forceinline__
#else
#define O2M_INLINE static inline __attribute__((always_inline, unused))
#endif

namespace o2m {

using Word = unsigned long long;

O2M_INLINE double magnitude(double value) { return __builtin_fabs(value); }
template <class Vector>
O2M_INLINE Vector magnitude(Vector value) {
  return value > -value ? value : -value;
}
O2M_INLINE double larger(double a, double b) { return a > b ? a : b; }
O2M_INLINE double smaller(double a, double b) { return a < b ? a : b; }

O2M_INLINE int words_for(int bits) { return (bits + 63) / 64; }
O2M_INLINE bool test_bit(const Word* bits, int at) { return (bits[at >> 6] >> (at & 63)) & 1; }
O2M_INLINE void flip_bit(Word* bits, int at) { bits[at >> 6] ^= Word(1) << (at & 63); }

#ifndef __CUDACC__
template <class Visit>
O2M_INLINE void for_each_bit(const Word* bits, int words, const Visit& visit) {
  for (int word = 0; word < words; ++word)
    for (Word rest = bits[word]; rest; rest &= rest - 1) visit(64 * word + __builtin_ctzll(rest));
}
#endif

}  // namespace o2m
