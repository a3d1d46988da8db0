// A tape as a field for sampling. It does what `Surface.excess` does in Python, which would hold the other threads up.
#pragma once

#include "cpu/sampling/tape/tape.h"

namespace o2m {

class TapeExcess {
 public:
  enum Curve { kNone, kExp, kSigmoid };  // at the tape's end, which is undone

  TapeExcess(const Tape& tape, const Box& domain, double level, double sign, bool is_strict, Curve curve)
      : tape_(tape), domain_(domain), level_(level), sign_(sign), is_strict_(is_strict), curve_(curve) {}

  // Then skipping the ReLUs that neighbouring points leave off pays for sorting them.
  bool is_wide() const { return tape_.weights() > 1 << 17; }
  // False if a value is not finite, which is left to the model itself.
  bool evaluate(const Point* points, std::size_t count, double* values) {
    Buffer<Point> clamped(count);
    for (std::size_t at = 0; at < count; ++at) clamped[at] = domain_.clamped(points[at]);
    tape_.run(clamped.data(), count, values);
    double low = HUGE_VAL, high = -HUGE_VAL;
    for (double* value = values; value != values + count; ++value) {
      if (!std::isfinite(*value)) return false;
      low = smaller(low, *value), high = larger(high, *value);
      const double odds = curve_ == kSigmoid ? (1 - level_) / larger(1 - *value, 1e-8) : 1;
      *value = sign_ * (curve_ == kNone ? *value - level_ : std::log(larger(*value, 1e-30) / level_ * odds));
      if (is_strict_ && *value == 0) *value = 1e-250;
    }
    const std::lock_guard lock(mutex_);
    seen_ = {std::get<0>(seen_) + count, smaller(std::get<1>(seen_), low), larger(std::get<2>(seen_), high)};
    return true;
  }
  // The number of values since this was last asked, and their least and greatest.
  std::tuple<std::size_t, double, double> take_count() {
    const std::lock_guard lock(mutex_);
    return std::exchange(seen_, {0, HUGE_VAL, -HUGE_VAL});
  }

 private:
  const Tape& tape_;
  const Box domain_;
  const double level_, sign_;
  const bool is_strict_;
  const Curve curve_;
  std::mutex mutex_;
  std::tuple<std::size_t, double, double> seen_{0, HUGE_VAL, -HUGE_VAL};
};

}  // namespace o2m
