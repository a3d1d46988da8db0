// Vectors as wide as the instruction set's, and loops that keep tiles of them in registers.
#pragma once

#include <utility>

#include "kernels/portable.h"

#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

namespace o2m {
namespace {

#if defined(__AVX512F__)
constexpr int kWidth = 8;
#elif defined(__AVX2__)
constexpr int kWidth = 4;
#else
constexpr int kWidth = 2;
#endif

#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = 16;
#endif

typedef double Pack __attribute__((vector_size(8 * kWidth)));
typedef long long Mask __attribute__((vector_size(8 * kWidth)));
// Twice as many lanes, of half the size.
typedef float Floats __attribute__((vector_size(8 * kWidth)));
typedef int Ints __attribute__((vector_size(8 * kWidth)));
typedef float HalfFloats __attribute__((vector_size(4 * kWidth)));

template <class Vector = Pack>
O2M_INLINE Vector load(const void* from) {
  Vector vector;
  __builtin_memcpy(&vector, from, sizeof vector);
  return vector;
}
template <class Vector>
O2M_INLINE void store(void* to, Vector vector) {
  __builtin_memcpy(to, &vector, sizeof vector);
}
template <class Value, int... Lanes>
O2M_INLINE Pack from_lanes(Value value, std::integer_sequence<int, Lanes...>) {
  return Pack{value(Lanes)...};
}
template <class Value>
O2M_INLINE Pack from_lanes(Value value) {
  return from_lanes(value, std::make_integer_sequence<int, kWidth>());
}
O2M_INLINE Pack spread(double value) { return value - Pack{}; }
O2M_INLINE Floats spread(float value) { return value - Floats{}; }
O2M_INLINE Pack absolute(Pack pack) { return Pack(Mask(pack) & 0x7fffffffffffffffLL); }
O2M_INLINE Floats absolute(Floats floats) { return Floats(Ints(floats) & 0x7fffffff); }
template <class Vector>
O2M_INLINE Vector greater(Vector a, Vector b) {
  return a > b ? a : b;
}
// GCC would convert it in halves.
#if defined(__AVX512F__)
O2M_INLINE Pack widened(HalfFloats floats) { return _mm512_maskz_cvtps_pd(0xff, floats); }
#elif defined(__AVX2__)
O2M_INLINE Pack widened(HalfFloats floats) { return _mm256_cvtps_pd(floats); }
#else
O2M_INLINE Pack widened(HalfFloats floats) { return __builtin_convertvector(floats, Pack); }
#endif
O2M_INLINE HalfFloats to_float32(Pack pack) { return __builtin_convertvector(pack, HalfFloats); }

// Fused explicitly: left to the compiler, one vertex could round differently in two call sites.
#if defined(__AVX512F__)
O2M_INLINE Pack mul_add(Pack a, Pack b, Pack c) { return _mm512_fmadd_pd(a, b, c); }
O2M_INLINE Floats mul_add(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }
#elif defined(__AVX2__)
O2M_INLINE Pack mul_add(Pack a, Pack b, Pack c) { return _mm256_fmadd_pd(a, b, c); }
O2M_INLINE Floats mul_add(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }
#elif defined(__aarch64__)
O2M_INLINE Pack mul_add(Pack a, Pack b, Pack c) { return vfmaq_f64(c, a, b); }
O2M_INLINE Floats mul_add(Floats a, Floats b, Floats c) { return vfmaq_f32(c, a, b); }
#else
O2M_INLINE Pack mul_add(Pack a, Pack b, Pack c) { return a * b + c; }
O2M_INLINE Floats mul_add(Floats a, Floats b, Floats c) { return a * b + c; }
#endif

// To at least 14 bits.
#if defined(__AVX512F__)
O2M_INLINE Floats rough_ratio(Floats a, Floats b) { return a * _mm512_maskz_rcp14_ps(0xffff, b); }
#else
O2M_INLINE Floats rough_ratio(Floats a, Floats b) { return a / b; }
#endif

// Leaves the reduction of all lanes in every lane.
template <class Vector, class Join>
O2M_INLINE Vector across_lanes(Vector v, Join join) {
#if defined(__AVX512F__)
  v = join(v, __builtin_shufflevector(v, v, 4, 5, 6, 7, 0, 1, 2, 3));
  v = join(v, __builtin_shufflevector(v, v, 2, 3, 0, 1, 6, 7, 4, 5));
  return join(v, __builtin_shufflevector(v, v, 1, 0, 3, 2, 5, 4, 7, 6));
#elif defined(__AVX2__)
  v = join(v, __builtin_shufflevector(v, v, 2, 3, 0, 1));
  return join(v, __builtin_shufflevector(v, v, 1, 0, 3, 2));
#else
  return join(v, __builtin_shufflevector(v, v, 1, 0));
#endif
}

template <class Vector>
O2M_INLINE auto total(Vector v) {
  return across_lanes(v, [](Vector a, Vector b) { return a + b; })[0];
}

template <class Vector>
O2M_INLINE bool any_of(Vector lanes) {
  return across_lanes(Mask(lanes), [](Mask a, Mask b) { return a | b; })[0];
}

template <int Count, class Visit>
O2M_INLINE void unrolled(Visit visit) {
#pragma GCC unroll 24
  for (int index = 0; index < Count; ++index) visit(index);
}

O2M_INLINE Mask lane_numbers() {
  Mask numbers{};
  unrolled<kWidth>([&](int lane) { numbers[lane] = lane; });
  return numbers;
}

// Covers [at, end) with tiles of at most `Most` steps: `tile(steps, at)`, where `steps` is a type.
template <int Count>
struct Steps {
  static constexpr int count = Count;
};
template <int Most, int Step = kWidth, class Tile>
O2M_INLINE void for_each_tile(int end, Tile tile, int at = 0) {
  for (; end - at > (Most - 1) * Step; at += Most * Step) tile(Steps<Most>{}, at);
  if constexpr (Most > 1) for_each_tile<(Most + 1) / 2, Step>(end, tile, at);
}

}  // namespace
}  // namespace o2m
