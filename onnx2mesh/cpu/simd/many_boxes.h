// Bounds a folded network over several parts of its box at once, with a lane for each, in float32.
//
// A forward pass bounds each node with one interval for all that is not linear. That is loose, but only picks the
// lines that enclose each unit; a backward pass then carries those lines to the field with their signs.
// Rounding: going forward, each output's interval is widened by `roundoff` times its terms. Going backward, the terms
// of a node's sum are bounded as `ScaledNet` says, so their rounding is part of its error. Overflow ends in NaN or
// in an infinite bound, and drops nothing.
#pragma once

#include "cpu/simd/loops.h"
#include "cpu/simd/packs.h"

namespace o2m {
namespace {

// The last of a node's `Rows` values is a radius, which is summed with the sizes of the weights.
// `finish(node, sums)` turns a unit's sums into its output.
template <int Rows, class Finish>
O2M_INLINE void sum_forward(const ScaledNet& net, Floats* outputs, const Finish& finish) {
  for (int layer = 0; layer < net.layers; ++layer) {
    const int first = net.layer_starts[layer];
    const auto tile = [&](auto nodes, int at) {
      constexpr int kNodes = decltype(nodes)::count;
      Floats sums[Rows * kNodes];
      unrolled<Rows * kNodes>([&](int sum) { sums[sum] = Floats{}; });
      const float* weights = net.weights + at;
      for (const Floats* input = outputs; input != outputs + first * Rows; input += Rows, weights += net.stride)
        unrolled<Rows * kNodes>([&](int sum) {
          const Floats weight = spread(weights[sum / Rows]);
          sums[sum] = mul_add(sum % Rows == Rows - 1 ? absolute(weight) : weight, input[sum % Rows], sums[sum]);
        });
      unrolled<Rows * kNodes>([&](int sum) { outputs[at * Rows + sum] = sums[sum]; });
    };
    for_each_tile<(Rows > 2 ? 2 : 4), 1>(net.layer_starts[layer + 1], tile, first);
    if (layer + 1 < net.layers)
      for (int node = first; node < net.layer_starts[layer + 1]; ++node) finish(node, outputs + node * Rows);
  }
}

// Given the field's factor, finds the factor on each node's output; `finish(node, factor)` gives that on its z.
template <class Finish>
O2M_INLINE void sum_backward(const ScaledNet& net, Floats* factors, const Finish& finish) {
  const int nodes = net.layer_starts[net.layers];
  for (int layer = net.layers - 1; layer >= 0; --layer) {
    const int first = layer ? net.layer_starts[layer - 1] : 0, end = net.layer_starts[layer];
    const auto tile = [&](auto count, int at) {
      constexpr int kNodes = decltype(count)::count;
      Floats sums[kNodes];
      unrolled<kNodes>([&](int sum) { sums[sum] = Floats{}; });
      const float* weights = net.weights + at * net.stride;
      for (int later = end; later < nodes; ++later)
        unrolled<kNodes>([&](int sum) {
          sums[sum] = mul_add(spread(weights[sum * net.stride + later]), factors[later], sums[sum]);
        });
      unrolled<kNodes>([&](int sum) { factors[at + sum] = sums[sum]; });
    };
    for_each_tile<8, 1>(end, tile, first);
    if (layer)
      for (int node = first; node < end; ++node) factors[node] = finish(node, factors[node]);
  }
}

class BoxSieve {
 public:
  BoxSieve(const ScaledNet& net, BoxGroup& group)
      : net_(net),
        group_(group),
        field_(net.layer_starts[net.layers] - 1),
        outputs_(reinterpret_cast<Floats*>(group.scratch)),
        factors_(outputs_ + kFormRows * (field_ + 1)),
        slopes_(factors_ + field_ + 1),
        gaps_(slopes_ + field_ + 1),
        turns_(gaps_ + field_ + 1),
        tilts_(turns_ + field_ + 1),
        jumps_(tilts_ + field_ + 1) {}

  // Encloses each unit: slope * z <= output <= slope * z + gap. Returns how many may change sign.
  Ints enclose_units() {
    for (int at = 0; at < kInputs * kFormRows; ++at) outputs_[at] = Floats{};
    for (int axis = 0; axis < 3; ++axis) {
      outputs_[axis * kFormRows + axis] = load<Floats>(group_.radius[axis]);
      outputs_[axis * kFormRows + 3] = load<Floats>(group_.center[axis]);
    }
    outputs_[3 * kFormRows + 3] = spread(1.0f);
    Ints units{};
    sum_forward<kFormRows>(net_, outputs_, [&](int node, Floats* form) {
      const Floats noise = form[4] + net_.error[node], middle = form[3];
      const Floats reach = absolute(form[0]) + absolute(form[1]) + absolute(form[2]) + noise;
      const Floats rounding = 4 * net_.roundoff * (absolute(middle) + reach);
      const Floats low = middle - (reach + rounding), high = middle + (reach + rounding);
      const Ints is_on = low > 0, is_off = high < 0, is_open = ~(is_on | is_off);
      const Floats share = is_open ? high / (high - low) : is_on ? spread(1.0f) : Floats{};
      const Floats slope = share + net_.off[node], gap = is_open ? rounding - share * low : Floats{};
      unrolled<3>([&](int row) { jumps_[3 * node + row] = is_open ? form[row] : Floats{}, form[row] *= slope; });
      form[3] = mul_add(slope, middle, 0.5f * gap);
      form[4] = mul_add(absolute(slope), noise, 0.5f * gap + rounding);
      slopes_[node] = slope;
      gaps_[node] = gap;
      units -= is_open;
    });
    return units;
  }

  Ints keeps_sign() {
    const Floats* field = outputs_ + field_ * kFormRows;
    factors_[field_] = field[3] > 0 ? spread(1.0f) : spread(-1.0f);
    Floats doubt = spread(net_.error[field_]);
    sum_backward(net_, factors_, [&](int node, Floats factor) {
      unrolled<3>([&](int row) { jumps_[3 * node + row] *= factor; });
      // From below, the nearer of the unit's own two pieces is a better line than the chord's parallel.
      const Floats off = spread(net_.off[node]), piece = slopes_[node] - off > 0.5f ? off + 1 : off;
      const Floats on_z = factor * (factor > 0 ? piece : slopes_[node]);
      doubt += mul_add(absolute(on_z), spread(net_.error[node]), factor > 0 ? Floats{} : -factor * gaps_[node]);
      return on_z;
    });
    Floats least = factors_[3];
    for (int axis = 0; axis < 3; ++axis)
      least += factors_[axis] * load<Floats>(group_.center[axis]) -
               absolute(factors_[axis]) * load<Floats>(group_.radius[axis]);
    return least > doubt * (1 + 4 * net_.roundoff);
  }

  // Where a unit may change sign, relu(z) rises by between min(r, 0) and max(r, 0) if z rises by r. Over the range
  // of r, the second is below a chord, share * r + turn, and the first is r less the second.
  Ints is_monotone(Ints units) {
    Floats direction[3];
    choose_direction(units, direction);
    for (int input = 0; input < kInputs; ++input) {
      outputs_[2 * input] = input < 3 ? direction[input] : Floats{};
      outputs_[2 * input + 1] = spread(input < 3 ? 2 * net_.roundoff : 0.0f);
    }
    sum_forward<2>(net_, outputs_, [&](int node, Floats* rise) {
      const Ints is_open = gaps_[node] != 0;
      const Floats radius = rise[1] + net_.slope_error[node], size = absolute(rise[0]) + radius;
      const Floats low = rise[0] - radius, high = rise[0] + radius, rounding = 4 * net_.roundoff * size;
      const Floats share = low > 0 ? spread(1.0f) : high < 0 ? Floats{} : high / (high - low);
      const Floats at_low = -share * low, at_high = (1 - share) * high;
      slopes_[node] = is_open ? spread(net_.off[node] + 0.5f) : slopes_[node];
      tilts_[node] = is_open ? share - 0.5f : Floats{};
      turns_[node] = is_open ? greater(at_low, at_high) + rounding : Floats{};
      rise[0] *= slopes_[node];
      rise[1] = mul_add(absolute(slopes_[node]), radius, (is_open ? 0.5f * size : Floats{}) + rounding);
    });
    factors_[field_] = spread(1.0f);
    Floats doubt = spread(net_.slope_error[field_]);
    sum_backward(net_, factors_, [&](int node, Floats factor) {
      const Floats on_z = factor * (slopes_[node] + (factor > 0 ? -tilts_[node] : tilts_[node]));
      doubt += mul_add(absolute(on_z), spread(net_.slope_error[node]), absolute(factor) * turns_[node]);
      return on_z;
    });
    Floats rise{};
    for (int axis = 0; axis < 3; ++axis) {
      rise += factors_[axis] * direction[axis];
      // A direction that truly does not lead down is this near.
      doubt += absolute(factors_[axis]) * net_.roundoff;
    }
    return rise > doubt * (1 + 4 * net_.roundoff);
  }

 private:
  static constexpr int kFewUnits = 12;
  static constexpr int kFormRows = 5;  // x, y, z, the value at the centre, and a radius
  static_assert(kFormRows + 8 <= BoxGroup::kScratchRows);

  // About the best one that does not lead down, or NaN if there is none. The best is along the shortest gradient that
  // the units can make: beside a sharp crease it follows the crease, where the mean gradient would cross it.
  void choose_direction(Ints units, Floats* direction) const {
    Floats axes[3][3], rises[3];
    for (int axis = 0; axis < 3; ++axis)
      for (int which = 0; which < 3; ++which)
        axes[which][axis] = load<Floats>(group_.directions[which][axis]) / load<Floats>(group_.radius[axis]);
    const auto along = [&](int which, const Floats* form) {
      return mul_add(form[0], axes[which][0], mul_add(form[1], axes[which][1], form[2] * axes[which][2]));
    };
    // The lines of `keeps_sign` were for the field's own sign, and the jumps with them.
    const Floats* field = outputs_ + field_ * kFormRows;
    const Floats sign = field[3] > 0 ? spread(1.0f) : spread(-1.0f);
    unrolled<3>([&](int which) { rises[which] = along(which, field); });
    // With many units, the shortest gradient is about zero, and the mean one does better.
    const Ints has_few = units <= kFewUnits;
    for (int node = any_of(has_few) ? kInputs : field_; node < field_; ++node) {
      Floats jump[3];
      unrolled<3>([&](int which) { jump[which] = sign * along(which, jumps_ + 3 * node); });
      const Floats upward = rises[2] > 0 ? jump[2] : Floats{}, share = slopes_[node] - net_.off[node];
      const Floats best =
          rough_ratio(mul_add(rises[0], jump[0], mul_add(rises[1], jump[1], rises[2] * upward)),
                      mul_add(jump[0], jump[0], mul_add(jump[1], jump[1], mul_add(upward, upward, spread(1e-30f)))));
      const Floats back = has_few ? greater(best < share ? best : share, share - 1) : Floats{};
      unrolled<3>([&](int which) { rises[which] -= back * jump[which]; });
    }
    rises[2] = greater(rises[2], Floats{});
    const Floats total = absolute(rises[0]) + absolute(rises[1]) + rises[2];
    for (int axis = 0; axis < 3; ++axis) {
      direction[axis] = Floats{};
      for (int which = 0; which < 3; ++which)
        direction[axis] += rises[which] / total * load<Floats>(group_.directions[which][axis]);
    }
  }

  const ScaledNet net_;
  BoxGroup& group_;
  const int field_;
  Floats *const outputs_, *const factors_, *const slopes_, *const gaps_, *const turns_, *const tilts_;
  Floats* const jumps_;  // three for each unit: how the field's gradient changes when it turns on
};

void sift_boxes(const ScaledNet& net, BoxGroup& group) {
  // With more units than this, the test for monotony hardly ever succeeds.
  constexpr int kMostMonotoneUnits = 120;
  BoxSieve sieve(net, group);
  const Ints units = sieve.enclose_units();
  Ints is_dropped = sieve.keeps_sign();
  if (any_of(~is_dropped & (units <= kMostMonotoneUnits))) is_dropped |= sieve.is_monotone(units);
  store(group.units, units);
  store(group.is_dropped, is_dropped);
}

}  // namespace
}  // namespace o2m
