// Evaluates the whole network at points, in plain floating point. It guides; it decides nothing.
#pragma once

#include "cpu/network/net.h"
#include "cpu/simd/loops.h"

namespace o2m {

// The whole network in float32, about a point of the box.
struct NarrowNet {
  NarrowNet(const Net& whole, const Point& about);
  NarrowNet(const NarrowNet&) = delete;

  // A layer's first panel, or null if it does not hold the whole network's own weights on the nodes past the inputs.
  const float* exact_weights(int layer) const { return layers[layer].is_exact ? layers[layer].weights : nullptr; }

  Point center;
  std::vector<NarrowLayer> layers;
  Buffer<float> weights;
  std::vector<float> off, on;
};

// What every stage of the kernel works on.
struct Problem {
  Problem(const Net& net, const Box& box, const SimdLoops& simd)
      : whole(net), bounds(box), loops(simd), narrow(net, box.center()) {}

  const Net& whole;
  Box bounds;
  const SimdLoops& loops;
  NarrowNet narrow;
};

// One point at a time, in float64.
class Evaluator {
 public:
  explicit Evaluator(const Problem& problem);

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
class NarrowEvaluator {
 public:
  explicit NarrowEvaluator(const Problem& problem);

  void evaluate(const Point* points, int count);
  // Each node's z at one of those points.
  const float* values(int point) const { return z_.data() + point * stride_; }

 private:
  const Problem& problem_;
  const long stride_;
  Buffer<float> z_, outputs_;
  std::vector<int> is_live_;
  std::vector<PointRows::Input> inputs_;
};

}  // namespace o2m
