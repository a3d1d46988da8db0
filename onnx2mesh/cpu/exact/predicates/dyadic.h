// Exact sums and products of doubles: an integer of any size times a power of two.
#pragma once

#include <algorithm>
#include <vector>

#include "kernels/portable.h"

namespace o2m {

// A number's digits. Short ones, which are nearly all in hand-made networks, need no allocation.
class Limbs {
 public:
  void assign_zeros(int size) {
    size_ = size;
    first_ = 0;
    if (size > kInline)
      spilled_.assign(size, 0);
    else
      std::fill_n(inline_, kInline, 0);
  }
  // Drops the zeros at both ends, and returns how many were at the low one.
  int trim() {
    while (size_ && (*this)[size_ - 1] == 0) --size_;
    for (; size_ && (*this)[0] == 0; --size_) ++first_;
    return first_;
  }

  int size() const { return size_; }
  Word* begin() { return (spilled_.empty() ? inline_ : spilled_.data()) + first_; }
  const Word* begin() const { return (spilled_.empty() ? inline_ : spilled_.data()) + first_; }
  const Word* end() const { return begin() + size_; }
  Word operator[](int at) const { return begin()[at]; }

 private:
  static constexpr int kInline = 5;
  int size_ = 0, first_ = 0;
  Word inline_[kInline] = {};
  std::vector<Word> spilled_;
};

class Dyadic {
 public:
  Dyadic() = default;
  explicit Dyadic(double value);

  int sign() const { return !limbs_.size() ? 0 : negative_ ? -1 : 1; }

  friend Dyadic operator*(const Dyadic& a, const Dyadic& b);
  friend Dyadic operator+(const Dyadic& a, const Dyadic& b) { return sum(a, b, b.negative_); }
  friend Dyadic operator-(const Dyadic& a, const Dyadic& b) { return sum(a, b, !b.negative_); }
  Dyadic operator-() const;

  // The double nearest to a / b; of two, the lower. Equal quotients give equal doubles.
  friend double nearest_quotient(const Dyadic& a, const Dyadic& b);

 private:
  friend class DyadicSum;
  static Dyadic sum(const Dyadic& a, const Dyadic& b, bool b_is_negative);
  void trim() { exponent_ += limbs_.trim(); }
  Word limb_at(int place) const { return place >= exponent_ && place < top() ? limbs_[place - exponent_] : 0; }
  // The leading limbs, as a multiple of 2^(64 * top()).
  double leading() const;
  int top() const { return exponent_ + limbs_.size(); }

  Limbs limbs_;       // least significant first; neither end is zero
  int exponent_ = 0;  // in limbs
  bool negative_ = false;
};

// A running sum that allocates nothing for each term.
class DyadicSum {
 public:
  void add(const Dyadic& value, double factor);
  // Returns the sum and starts again from zero.
  Dyadic take();

 private:
  void add(const Dyadic& value, Word factor, int exponent, bool negate);

  std::vector<Word> parts_[2];  // what was added and what was subtracted
  int exponent_ = 0;
};

}  // namespace o2m
