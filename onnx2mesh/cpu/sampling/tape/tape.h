// Any smooth or bent network as a list of steps on rows of values. `onnx2mesh/tape/` records it from an ONNX graph.
#pragma once

#include <deque>

#include "cpu/base/box.h"
#include "cpu/base/parallel.h"
#include "cpu/simd/loops.h"

namespace o2m {

class Tape {
 public:
  // The first three of its `rows` start as x, y and z.
  Tape(const SimdLoops& loops, int rows, std::vector<int> outputs);

  // `operands` has those of each new row in turn.
  void add_step(TapeOperation operation, int first, int count, std::vector<int> operands, std::vector<float> constants);
  // `weights` has `count` values for each input, and then the biases.
  void add_product(int first, int count, std::vector<int> inputs, const float* weights);

  std::size_t channels() const { return outputs_.size(); }
  std::size_t weights() const { return weights_; }
  // For any number of threads at once. A point's values do not depend on the other points.
  void run(const Point* points, std::size_t count, double* values) const;

 private:
  void append(TapeStep step, std::vector<int> operands, std::vector<float> constants);

  const SimdLoops& loops_;
  const int rows_;
  const std::vector<int> outputs_;
  int most_inputs_ = 0;
  std::size_t weights_ = 0;
  std::vector<TapeStep> steps_;
  std::deque<std::vector<int>> operands_;  // what the steps point to
  std::deque<std::vector<float>> constants_;
};

}  // namespace o2m
