#include "dyadic.h"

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

DyadicSum& scratch_sum() {
  thread_local DyadicSum sum;
  return sum;
}

}  // namespace

Dyadic::Dyadic(double value) : negative_(value < 0) {
  const Split parts = split(value);
  limbs_ = {parts.low, parts.high};
  exponent_ = parts.exponent;
  trim();
}

void Dyadic::trim() {
  while (!limbs_.empty() && limbs_.back() == 0) limbs_.pop_back();
  const auto first = std::find_if(limbs_.begin(), limbs_.end(), [](Word limb) { return limb != 0; });
  exponent_ += int(first - limbs_.begin());
  limbs_.erase(limbs_.begin(), first);
}

Dyadic Dyadic::operator-() const {
  Dyadic result = *this;
  result.negative_ = !negative_;
  return result;
}

Dyadic operator*(const Dyadic& a, const Dyadic& b) {
  DyadicSum& sum = scratch_sum();
  for (std::size_t limb = 0; limb < b.limbs_.size(); ++limb)
    sum.add(a, b.limbs_[limb], b.exponent_ + int(limb), b.negative_);
  return sum.take();
}

Dyadic operator+(const Dyadic& a, const Dyadic& b) {
  DyadicSum& sum = scratch_sum();
  sum.add(a, 1, 0, false);
  sum.add(b, 1, 0, false);
  return sum.take();
}

double Dyadic::leading() const {
  const double value = double(limbs_.back()) * 0x1p-64 + (limbs_.size() > 1 ? double(limbs_.end()[-2]) * 0x1p-128 : 0);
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
  if (factor == 0 || value.limbs_.empty()) return;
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

  Word* at = parts_[value.negative_ != negate].data() + (low - exponent_);
  Word carry = 0;
  for (const Word limb : value.limbs_) {
    const Wide product = Wide(limb) * factor + *at + carry;
    *at++ = Word(product);
    carry = Word(product >> 64);
  }
  for (; carry; ++at) carry = (*at += carry) < carry;
}

Dyadic DyadicSum::take() {
  Dyadic result;
  result.negative_ = std::lexicographical_compare(parts_[0].rbegin(), parts_[0].rend(), parts_[1].rbegin(), parts_[1].rend());
  result.exponent_ = exponent_;
  result.limbs_ = parts_[result.negative_];
  const std::vector<Word>& lesser = parts_[!result.negative_];
  Word borrow = 0;
  for (std::size_t limb = 0; limb < lesser.size(); ++limb) {
    const Wide difference = Wide(result.limbs_[limb]) - lesser[limb] - borrow;
    result.limbs_[limb] = Word(difference);
    borrow = Word(difference >> 64) & 1;
  }
  result.trim();
  for (auto& part : parts_) part.clear();
  return result;
}

}  // namespace o2m
