// Evaluates the whole network at points, in plain floating point. It guides; it decides nothing.
#pragma once

#include "cpu/exact/network/net.h"
#include "cpu/simd/loops.h"

namespace o2m {

// The whole network in float32, about a point of the box.
struct Float32Net {
  Float32Net(const Net& whole, const Point& about);
  Float32Net(const Float32Net&) = delete;

  // A layer's first panel, or null if it does not hold the whole network's own weights on the nodes past the inputs.
  const float* exact_weights(int layer) const { return layers[layer].is_exact ? layers[layer].weights : nullptr; }

  Point center;
  std::vector<Float32Layer> layers;
  Buffer<float> weights;
  std::vector<float> off, on;
};

// What every stage of the kernel works on.
struct BoxedNet {
  BoxedNet(const Net& net, const Box& box, const SimdLoops& simd)
      : whole(net), bounds(box), loops(simd), float32(net, box.center()) {}

  const Net& whole;
  Box bounds;
  const SimdLoops& loops;
  Float32Net float32;
};

// One point at a time, in float64.
class Evaluator {
 public:
  explicit Evaluator(const BoxedNet& boxed);

  // The field at a point. Afterwards `value` and `state` describe that point.
  double evaluate(const Point& point);
  double value(int node) const { return values_[node]; }
  void state(Word* bits) const;

 private:
  const Net& whole_;
  const SimdLoops& loops_;
  Buffer<double> values_;
  std::vector<Term> terms_;
};

// Several points at a time, in float32. A point's values do not depend on the others.
class Float32Evaluator {
 public:
  explicit Float32Evaluator(const BoxedNet& boxed);

  void evaluate(const Point* points, int count);
  // Each node's z at one of those points.
  const float* values(int point) const { return z_.data() + point * stride_; }

 private:
  const BoxedNet& boxed_;
  const std::ptrdiff_t stride_;
  Buffer<float> z_, outputs_;
  std::vector<int> is_live_;
  std::vector<PointRows::Input> inputs_;
};

}  // namespace o2m
