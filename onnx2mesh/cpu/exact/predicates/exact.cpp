#include "cpu/exact/predicates/exact.h"

#include <stdexcept>

namespace o2m {
namespace {

using Triple = std::array<Dyadic, 3>;

template <class Form>
Triple cross_of(const Form& a, const Form& b) {
  return {a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]};
}

template <class Form>
Dyadic dot_of(const Form& a, const Triple& b) {
  return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

}  // namespace

Exact::Exact(const Net& whole) : whole_(whole), state_(whole.state.size()) {}

void Exact::set_state(const Word* state) {
  if (forms_.empty()) {  // most jobs never get here, so the tables wait for the first tie
    forms_.resize(whole_.nodes());
    outputs_.resize(whole_.nodes());
    known_.resize(whole_.nodes());
    layer_of_.resize(kInputs);
    for (std::size_t index = 0; index < whole_.layers.size(); ++index)
      layer_of_.resize(layer_of_.size() + whole_.layers[index].width, int(index));
    for (int input = 0; input < kInputs; ++input) outputs_[input][input] = Dyadic(1);
  }
  const auto differs = std::mismatch(state_.begin(), state_.end(), state);
  if (differs.first == state_.end()) return;
  const int node = 64 * int(differs.first - state_.begin()) + __builtin_ctzll(*differs.first ^ *differs.second);
  const Layer& layer = whole_.layers[layer_of_[node]];
  std::fill(known_.begin() + layer.first + layer.width, known_.end(), 0);
  complete_layers_ = std::min(complete_layers_, layer_of_[node]);
  std::copy_n(state, state_.size(), state_.begin());
}

void Exact::compute(int node) {
  if (std::exchange(known_[node], 1)) return;
  const Layer& layer = whole_.layers[layer_of_[node]];
  for (int input = 0; input < layer.inputs; ++input) {
    const int source = whole_.sources[layer.sources + input];
    if (slope(source) == 0) continue;
    const double weight = whole_.row(layer, input)[node - layer.first];
    if (weight == 0) continue;
    for (int column = 0; column < 4; ++column) sums_[column].add(outputs_[source][column], weight);
  }
  for (int column = 0; column < 4; ++column) forms_[node][column] = sums_[column].take();
}

const Exact::Form& Exact::node_form(int node) {
  for (; complete_layers_ < layer_of_[node]; ++complete_layers_) {
    const Layer& layer = whole_.layers[complete_layers_];
    for (int other = layer.first; other < layer.first + layer.width; ++other) {
      if (slope(other) == 0) continue;
      compute(other);
      outputs_[other] = forms_[other];
      if (slope(other) != 1)
        for (Dyadic& value : outputs_[other]) value = value * Dyadic(slope(other));
    }
  }
  compute(node);
  return forms_[node];
}

Exact::Form Exact::plane(const PlaneId& id) {
  Form form;
  if (id.wall >= 0) {
    const double inward = id.wall & 1 ? -1 : 1;
    form[id.wall >> 1] = Dyadic(inward);
    form[3] = Dyadic(-inward * id.position);
    return form;
  }
  form = node_form(id.rank);
  if (!test_bit(state_.data(), id.rank))
    for (Dyadic& value : form) value = -value;
  return form;
}

// Whether the perturbation raises (1) or lowers (-1) the plane's value.
int Exact::shift(const PlaneId& id) const {
  if (id.wall >= 0) return id.rank > 0 || id.wall & 1 ? 1 : -1;
  return test_bit(state_.data(), id.rank) ? -1 : 1;
}

int Exact::side(const PlaneId& a, const PlaneId& b, const PlaneId& c, const PlaneId& tested) {
  const PlaneId* ids[4] = {&a, &b, &c, &tested};
  const Form last = plane(tested);
  if (!last[0].sign() && !last[1].sign() && !last[2].sign()) return last[3].sign() ? last[3].sign() : shift(tested);
  const Form forms[4] = {plane(a), plane(b), plane(c), last};
  // The normals, weighted by these, sum to zero; so the offsets sum to influence[3] * value.
  const Triple ab = cross_of(forms[0], forms[1]), ct = cross_of(forms[2], forms[3]);
  const Dyadic influence[4] = {-dot_of(forms[1], ct), dot_of(forms[0], ct), -dot_of(forms[3], ab),
                               dot_of(forms[2], ab)};
  if (influence[3].sign() == 0) throw std::logic_error("three planes of a vertex do not meet in a point");
  Dyadic value;
  for (int index = 0; index < 4; ++index) value = value + influence[index] * forms[index][3];
  if (value.sign() != 0) return value.sign() * influence[3].sign();

  int decider = 3;
  for (int index = 0; index < 3; ++index)
    if (influence[index].sign() != 0 && ids[index]->rank > ids[decider]->rank) decider = index;
  return influence[decider].sign() * shift(*ids[decider]) * influence[3].sign();
}

Point Exact::meet(const PlaneId& a, const PlaneId& b, const PlaneId& c) {
  const Form p = plane(a), q = plane(b), r = plane(c);
  const Triple qr = cross_of(q, r), rp = cross_of(r, p), pq = cross_of(p, q);
  const Dyadic determinant = -dot_of(p, qr);
  Point point;
  for (int axis = 0; axis < 3; ++axis)
    point[axis] = nearest_quotient(p[3] * qr[axis] + q[3] * rp[axis] + r[3] * pq[axis], determinant);
  return point;
}

}  // namespace o2m
