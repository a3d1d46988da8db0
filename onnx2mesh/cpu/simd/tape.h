// Runs the steps of a tape on a tile of points, in float32, with a lane for each point.
//
// The elementary functions reduce their argument and sum a Taylor series, as in Cody and Waite's "Software Manual for
// the Elementary Functions" (1980). Each is within a few roundings of the truth, and NaN stays NaN.
#pragma once

#include "cpu/simd/loops.h"
#include "cpu/simd/packs.h"

namespace o2m {
namespace {

constexpr int kFloatsInAPack = 2 * kWidth, kPacksInARow = kTapePoints / kFloatsInAPack;
// Adding this rounds a small number to an integer, which then fills the lowest bits.
constexpr float kRounder = 0x1.8p23f;

template <class... Rest>
O2M_INLINE Floats polynomial(Floats x, float lowest, Rest... rest) {
  if constexpr (sizeof...(rest) == 0)
    return spread(lowest);
  else
    return mul_add(polynomial(x, rest...), x, spread(lowest));
}

// exp(x), or exp(x) - 1 without losing the digits of a small x.
template <bool LessOne>
O2M_INLINE Floats exponential(Floats given) {
  const Floats x = given < -87.0f ? spread(-87.0f) : given > 89.0f ? spread(89.0f) : given;
  const Floats shifted = mul_add(x, spread(1.44269504f), spread(kRounder)), twos = shifted - kRounder;
  const Floats rest = mul_add(twos, spread(-1.42860677e-6f), mul_add(twos, spread(-0x1.62e4p-1f), x));
  const Floats series = rest * polynomial(rest, 1, 1 / 2.f, 1 / 6.f, 1 / 24.f, 1 / 120.f, 1 / 720.f, 1 / 5040.f);
  // Two to the 128th is no float32, so above zero a factor of two is held back.
  const Floats held = x > 1 ? spread(2.0f) : spread(1.0f);
  const Floats power = Floats((((Ints(shifted) & 0x1ff) + 127 + (x > 1)) & 0xff) << 23);
  if constexpr (LessOne) return held * mul_add(series, power, power - (x > 1 ? spread(0.5f) : spread(1.0f)));
  return given < -87.0f ? Floats{} : held * mul_add(series, power, power);
}

// log(1 + x) for x in [0, 1], as twice the inverse hyperbolic tangent of x / (2 + x).
O2M_INLINE Floats log_of_one_plus(Floats x) {
  const Floats ratio = x / (2 + x);
  return ratio * polynomial(ratio * ratio, 2, 2 / 3.f, 2 / 5.f, 2 / 7.f, 2 / 9.f, 2 / 11.f, 2 / 13.f);
}

// Beyond this, a multiple of the leading part of pi is no longer exact.
constexpr float kLargestAngle = 0x1p13f;

template <bool IsCosine>
O2M_INLINE Floats wave(Floats x) {
  const Floats shifted = mul_add(x, spread(0.318309886f), spread(IsCosine ? 0.5f : 0.0f)) + kRounder;
  const Floats turns = shifted - kRounder - (IsCosine ? 0.5f : 0.0f);
  Floats rest = mul_add(turns, spread(-3.140625f), x);
  rest = mul_add(turns, spread(-1.50995803e-7f), mul_add(turns, spread(-0x1.fb4p-11f), rest));
  const Floats sine =
      rest * polynomial(rest * rest, 1, -1 / 6.f, 1 / 120.f, -1 / 5040.f, 1 / 362880.f, -1 / 39916800.f);
  return (Ints(shifted) & 1) != 0 ? -sine : sine;
}

template <class Function>
O2M_INLINE Floats lane_by_lane(Floats x, Function function) {
  for (int lane = 0; lane < kFloatsInAPack; ++lane) x[lane] = function(x[lane]);
  return x;
}

template <int Operands, class Function>
O2M_INLINE void map_rows(const TapeStep& whole_step, float* rows, Function function) {
  const TapeStep step = whole_step;  // a copy, which the stores cannot be taken to change
  for (int row = 0; row < step.count; ++row) {
    const float* from[3];
    std::ptrdiff_t stride[3];
    Floats constants[3];
    unrolled<3>([&](int at) {
      const int operand = at < Operands ? step.operands[row * Operands + at] : 0;
      constants[at] = spread(step.constants[operand < 0 ? ~operand : 0]);
      from[at] =
          operand < 0 ? reinterpret_cast<const float*>(constants + at) : rows + std::ptrdiff_t(operand) * kTapePoints;
      stride[at] = operand < 0 ? 0 : kFloatsInAPack;
    });
    float* to = rows + std::ptrdiff_t(step.first + row) * kTapePoints;
    Floats results[kPacksInARow];
    unrolled<kPacksInARow>([&](int pack) {
      const auto operand = [&](int at) { return load<Floats>(from[at] + pack * stride[at]); };
      results[pack] = function(operand(0), operand(1), operand(2));
    });
    unrolled<kPacksInARow>([&](int pack) { store(to + pack * kFloatsInAPack, results[pack]); });
  }
}

template <bool IsCosine>
void map_waves(const TapeStep& step, float* rows) {
  Ints is_large{};
  map_rows<1>(step, rows,
              [&](Floats x, Floats, Floats) { return is_large |= absolute(x) > kLargestAngle, wave<IsCosine>(x); });
  if (!any_of(is_large)) return;
  map_rows<1>(step, rows, [](Floats x, Floats, Floats) {
    const Floats slow =
        lane_by_lane(x, [](float angle) { return IsCosine ? __builtin_cosf(angle) : __builtin_sinf(angle); });
    return absolute(x) > kLargestAngle ? slow : wave<IsCosine>(x);
  });
}

O2M_INLINE Floats rounded_down(Floats x) {
  const Ints is_small = absolute(x) < 0x1p23f;
  const Floats whole = __builtin_convertvector(__builtin_convertvector(is_small ? x : Floats{}, Ints), Floats);
  return is_small ? whole > x ? whole - 1 : whole : x;
}

// NaN beyond the table.
void look_up(const TapeStep& step, float* rows) {
  map_rows<1>(step, rows, [table = step.constants, size = float(step.constant_count)](Floats place, Floats, Floats) {
    const Ints is_within = (place >= 0) & (place < size),
               index = __builtin_convertvector(is_within ? place : Floats{}, Ints);
    Floats values;
    unrolled<kFloatsInAPack>([&](int lane) { values[lane] = table[index[lane]]; });
    return is_within ? values : spread(__builtin_nanf(""));
  });
}

// Points that are near each other leave about the same ReLUs off, and those rows are skipped.
void multiply_rows(const TapeStep& whole_step, float* rows, TapeInput* live) {
  const TapeStep step = whole_step;
  TapeInput* end = live;
  for (int input = 0; input < step.inputs; ++input) {
    *end = {step.operands[input] * kTapePoints, input * kTile};
    Ints bits{};
    unrolled<kPacksInARow>([&](int pack) { bits |= load<Ints>(rows + end->row + pack * kFloatsInAPack); });
    end += any_of(bits & 0x7fffffff);
  }
  constexpr int kPacks = kRegisters / 8;
  const auto tile = [&](auto outputs, int first) {
    constexpr int kOutputs = decltype(outputs)::count;
    const std::ptrdiff_t panel_size = std::ptrdiff_t(step.inputs + 1) * kTile;
    const float* panel = step.constants + first / kTile * panel_size + first % kTile;
    for (float* points = rows; points != rows + kTapePoints; points += kPacks * kFloatsInAPack) {
      Floats sums[kOutputs * kPacks];
      unrolled<kOutputs * kPacks>([&](int sum) { sums[sum] = spread(panel[step.inputs * kTile + sum / kPacks]); });
      for (const TapeInput* input = live; input != end; ++input) {
        const float *weights = panel + input->weights, *from = points + input->row;
        __builtin_prefetch(weights + 2 * panel_size, 0, 2);
        Floats values[kPacks];
        unrolled<kPacks>([&](int pack) { values[pack] = load<Floats>(from + pack * kFloatsInAPack); });
        unrolled<kOutputs * kPacks>(
            [&](int sum) { sums[sum] = mul_add(values[sum % kPacks], spread(weights[sum / kPacks]), sums[sum]); });
      }
      unrolled<kOutputs * kPacks>([&](int sum) {
        store(points + std::ptrdiff_t(step.first + first + sum / kPacks) * kTapePoints + sum % kPacks * kFloatsInAPack,
              sums[sum]);
      });
    }
  };
  for_each_tile<kTile, 1>(step.count, tile);
}

void run_tape_step(const TapeStep& step, float* rows, TapeInput* scratch) {
  const auto unary = [&](auto function) {
    map_rows<1>(step, rows, [&](Floats a, Floats, Floats) { return function(a); });
  };
  const auto binary = [&](auto function) {
    map_rows<2>(step, rows, [&](Floats a, Floats b, Floats) { return function(a, b); });
  };
  const auto on_integers = [&](auto function) {
    typedef unsigned Bits __attribute__((vector_size(8 * kWidth)));
    binary([&](Floats a, Floats b) {
      const Bits bits = function(Bits(__builtin_convertvector(a, Ints)), Bits(__builtin_convertvector(b, Ints)));
      return __builtin_convertvector(Ints(bits << 7) >> 7, Floats) + (a * 0 + b * 0);  // NaN stays NaN
    });
  };
  using Op = TapeOperation;
  switch (step.operation) {
    case Op::kProduct:
      return multiply_rows(step, rows, scratch);
    case Op::kAdd:
      return binary([](Floats a, Floats b) { return a + b; });
    case Op::kSubtract:
      return binary([](Floats a, Floats b) { return a - b; });
    case Op::kMultiply:
      return binary([](Floats a, Floats b) { return a * b; });
    case Op::kDivide:
      return binary([](Floats a, Floats b) { return a / b; });
    case Op::kMin:
      return binary([](Floats a, Floats b) { return ((a < b) | (a != a)) ? a : b; });
    case Op::kMax:
      return binary([](Floats a, Floats b) { return ((a > b) | (a != a)) ? a : b; });
    case Op::kLess:
      return binary([](Floats a, Floats b) { return a < b ? spread(1.0f) : Floats{}; });
    case Op::kLessOrEqual:
      return binary([](Floats a, Floats b) { return a <= b ? spread(1.0f) : Floats{}; });
    case Op::kWrappingAdd:
      return on_integers([](auto a, auto b) { return a + b; });
    case Op::kWrappingMultiply:
      return on_integers([](auto a, auto b) { return a * b; });
    case Op::kBitwiseXor:
      return on_integers([](auto a, auto b) { return a ^ b; });
    case Op::kBitwiseAnd:
      return on_integers([](auto a, auto b) { return a & b; });
    case Op::kLookUp:
      return look_up(step, rows);
    case Op::kFloor:
      return unary([](Floats a) { return rounded_down(a); });
    case Op::kWhere:
      return map_rows<3>(step, rows, [](Floats test, Floats a, Floats b) { return test != 0 ? a : b; });
    case Op::kAbs:
      return unary([](Floats a) { return absolute(a); });
    case Op::kSqrt:
      return unary([](Floats a) { return lane_by_lane(a, [](float x) { return __builtin_sqrtf(x); }); });
    case Op::kExp:
      return unary([](Floats a) { return exponential<false>(a); });
    case Op::kExpLessOne:
      return unary([](Floats a) { return exponential<true>(a); });
    case Op::kSigmoid:
      return unary([](Floats a) { return 1 / (1 + exponential<false>(-a)); });
    case Op::kSoftplus:
      return unary([](Floats a) { return greater(a, Floats{}) + log_of_one_plus(exponential<false>(-absolute(a))); });
    case Op::kSin:
      return map_waves<false>(step, rows);
    case Op::kCos:
      return map_waves<true>(step, rows);
  }
}

}  // namespace
}  // namespace o2m
