// Exact sums and products of doubles: an integer of any size times a power of two.
#pragma once

#include <vector>

#include "../kernels/portable.h"

namespace o2m {

class Dyadic {
 public:
  Dyadic() = default;
  explicit Dyadic(double value);

  int sign() const { return limbs_.empty() ? 0 : negative_ ? -1 : 1; }

  friend Dyadic operator*(const Dyadic& a, const Dyadic& b);
  friend Dyadic operator+(const Dyadic& a, const Dyadic& b);
  friend Dyadic operator-(const Dyadic& a, const Dyadic& b) { return a + -b; }
  Dyadic operator-() const;

  // The double nearest to a / b; of two, the lower. Equal quotients give equal doubles.
  friend double nearest_quotient(const Dyadic& a, const Dyadic& b);

 private:
  friend class DyadicSum;
  void trim();
  // The leading limbs, as a multiple of 2^(64 * top()).
  double leading() const;
  int top() const { return exponent_ + int(limbs_.size()); }

  std::vector<Word> limbs_;  // least significant first; neither end is zero
  int exponent_ = 0;         // in limbs
  bool negative_ = false;
};

// A running sum that allocates nothing for each term.
class DyadicSum {
 public:
  void add(const Dyadic& value, double factor);
  void add(const Dyadic& value, Word factor, int exponent, bool negate);
  // Returns the sum and starts again from zero.
  Dyadic take();

 private:
  std::vector<Word> parts_[2];  // what was added and what was subtracted
  int exponent_ = 0;
};

}  // namespace o2m
