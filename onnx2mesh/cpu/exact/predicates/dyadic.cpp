#include "cpu/exact/predicates/dyadic.h"

#include <algorithm>
#include <cmath>
#include <cstring>

namespace o2m {
namespace {

__extension__ typedef unsigned __int128 Wide;

// |value| = (high * 2^64 + low) * 2^(64 * exponent)
struct Split {
  Word low, high;
  int exponent;
};

Split split(double value) {
  Word bits;
  std::memcpy(&bits, &value, sizeof bits);
  const int biased = int(bits >> 52) & 0x7ff;
  const Word mantissa = (bits & ((Word(1) << 52) - 1)) | Word(biased != 0) << 52;
  const int power = std::max(biased, 1) - 1075;
  const Wide shifted = Wide(mantissa) << (power & 63);
  return {Word(shifted), Word(shifted >> 64), power >> 6};
}

// Adds `limbs * factor` at `at`, which must have room for the carry.
void add_product(Word* at, const Limbs& limbs, Word factor) {
  Word carry = 0;
  for (const Word limb : limbs) {
    const Wide product = Wide(limb) * factor + *at + carry;
    *at++ = Word(product);
    carry = Word(product >> 64);
  }
  for (; carry; ++at) carry = (*at += carry) < carry;
}

// Subtracts `count` limbs at `at`, from a number that is at least as large.
void subtract(Word* at, const Word* limbs, int count) {
  Word borrow = 0;
  for (int limb = 0; limb < count || borrow; ++limb) {
    const Wide difference = Wide(at[limb]) - (limb < count ? limbs[limb] : 0) - borrow;
    at[limb] = Word(difference);
    borrow = Word(difference >> 64) & 1;
  }
}

}  // namespace

Dyadic::Dyadic(double value) : negative_(value < 0) {
  const Split parts = split(value);
  limbs_.assign_zeros(2);
  limbs_.begin()[0] = parts.low;
  limbs_.begin()[1] = parts.high;
  exponent_ = parts.exponent;
  trim();
}

Dyadic Dyadic::operator-() const {
  Dyadic result = *this;
  result.negative_ = !negative_;
  return result;
}

Dyadic operator*(const Dyadic& a, const Dyadic& b) {
  Dyadic result;
  if (!a.sign() || !b.sign()) return result;
  result.limbs_.assign_zeros(a.limbs_.size() + b.limbs_.size());
  result.exponent_ = a.exponent_ + b.exponent_;
  result.negative_ = a.negative_ != b.negative_;
  for (int limb = 0; limb < b.limbs_.size(); ++limb)
    add_product(result.limbs_.begin() + limb, a.limbs_, b.limbs_[limb]);
  result.trim();
  return result;
}

Dyadic Dyadic::sum(const Dyadic& a, const Dyadic& b, bool b_is_negative) {
  if (!b.sign()) return a;
  if (!a.sign()) return b_is_negative == b.negative_ ? b : -b;
  Dyadic result;
  result.exponent_ = std::min(a.exponent_, b.exponent_);
  int place = std::max(a.top(), b.top());
  result.limbs_.assign_zeros(place + 1 - result.exponent_);
  while (place > result.exponent_ && a.limb_at(place) == b.limb_at(place)) --place;
  const bool a_leads = a.limb_at(place) >= b.limb_at(place);
  const Dyadic &greater = a_leads ? a : b, &lesser = a_leads ? b : a;
  result.negative_ = a_leads ? a.negative_ : b_is_negative;
  std::copy(greater.limbs_.begin(), greater.limbs_.end(),
            result.limbs_.begin() + (greater.exponent_ - result.exponent_));
  Word* at = result.limbs_.begin() + (lesser.exponent_ - result.exponent_);
  if (a.negative_ == b_is_negative)
    add_product(at, lesser.limbs_, 1);
  else
    subtract(at, lesser.limbs_.begin(), lesser.limbs_.size());
  result.trim();
  return result;
}

double Dyadic::leading() const {
  const double value =
      double(limbs_.end()[-1]) * 0x1p-64 + (limbs_.size() > 1 ? double(limbs_.end()[-2]) * 0x1p-128 : 0);
  return negative_ ? -value : value;
}

double nearest_quotient(const Dyadic& a, const Dyadic& b) {
  if (a.sign() == 0) return 0;
  double quotient = std::ldexp(a.leading() / b.leading(), 64 * (a.top() - b.top()));
  const Dyadic twice = a + a;
  const auto above_midpoint = [&](double one, double other) {
    return (twice - (Dyadic(one) + Dyadic(other)) * b).sign() * b.sign() > 0;
  };
  for (double up; above_midpoint(quotient, up = std::nextafter(quotient, HUGE_VAL));) quotient = up;
  for (double down; !above_midpoint(quotient, down = std::nextafter(quotient, -HUGE_VAL));) quotient = down;
  return quotient;
}

void DyadicSum::add(const Dyadic& value, double factor) {
  const Split parts = split(factor);
  add(value, parts.low, parts.exponent, factor < 0);
  add(value, parts.high, parts.exponent + 1, factor < 0);
}

void DyadicSum::add(const Dyadic& value, Word factor, int exponent, bool negate) {
  if (factor == 0 || !value.sign()) return;
  const int low = value.exponent_ + exponent;
  if (parts_[0].empty()) exponent_ = low;
  if (low < exponent_) {
    for (auto& part : parts_) part.insert(part.begin(), exponent_ - low, 0);
    exponent_ = low;
  }
  // One limb for the product and one for the carries of fewer than 2^64 terms.
  const std::size_t needed = low - exponent_ + value.limbs_.size() + 2;
  if (parts_[0].size() < needed)
    for (auto& part : parts_) part.resize(needed);

  add_product(parts_[value.negative_ != negate].data() + (low - exponent_), value.limbs_, factor);
}

Dyadic DyadicSum::take() {
  Dyadic result;
  result.negative_ =
      std::lexicographical_compare(parts_[0].rbegin(), parts_[0].rend(), parts_[1].rbegin(), parts_[1].rend());
  result.exponent_ = exponent_;
  const int size = int(parts_[0].size());
  result.limbs_.assign_zeros(size);
  std::copy_n(parts_[result.negative_].data(), size, result.limbs_.begin());
  subtract(result.limbs_.begin(), parts_[!result.negative_].data(), size);
  result.trim();
  for (auto& part : parts_) part.clear();
  return result;
}

}  // namespace o2m
