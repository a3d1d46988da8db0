#include "cpu/sampling/tape/tape.h"

#include <stdexcept>

namespace o2m {
namespace {

void require_within(const std::vector<int>& numbers, int low, int end) {
  if (std::any_of(numbers.begin(), numbers.end(), [&](int number) { return number < low || number >= end; }))
    throw std::invalid_argument("a step of the tape names a row or a constant that does not exist");
}

}  // namespace

Tape::Tape(const SimdLoops& loops, int rows, std::vector<int> outputs)
    : loops_(loops), rows_(std::max(rows, 3)), outputs_(std::move(outputs)) {
  require_within(outputs_, 0, rows_);
}

void Tape::append(TapeStep step, std::vector<int> operands, std::vector<float> constants) {
  require_within(operands, -step.constant_count, rows_);
  require_within({step.first, step.first + step.count - 1}, 0, rows_);
  step.operands = operands_.emplace_back(std::move(operands)).data();
  step.constants = constants_.emplace_back(std::move(constants)).data();
  most_inputs_ = std::max(most_inputs_, step.inputs);
  steps_.push_back(step);
}

void Tape::add_step(TapeOperation operation, int first, int count, std::vector<int> operands,
                    std::vector<float> constants) {
  const int inputs = operation < TapeOperation::kWhere ? 2 : operation == TapeOperation::kWhere ? 3 : 1;
  if (operation == TapeOperation::kProduct || operands.size() != std::size_t(count) * inputs)
    throw std::invalid_argument("a step of the tape has the wrong number of operands");
  const int size = int(constants.size());
  constants.push_back(0);  // the first is read even if there are none
  append({operation, first, count, inputs, nullptr, nullptr, size}, std::move(operands), std::move(constants));
}

void Tape::add_product(int first, int count, std::vector<int> inputs, const float* weights) {
  const std::size_t height = inputs.size() + 1;
  std::vector<float> panels(height * (whole_tiles(count) + 2 * kTile));  // two more, which are only prefetched
  for (std::size_t input = 0; input < height; ++input)
    for (int output = 0; output < count; ++output)
      panels[(output / kTile * height + input) * kTile + output % kTile] = weights[input * count + output];
  weights_ += height * count;
  const TapeStep step = {TapeOperation::kProduct, first, count, int(inputs.size()), nullptr, nullptr, 0};
  append(step, std::move(inputs), std::move(panels));
}

void Tape::run(const Point* points, std::size_t count, double* values) const {
  thread_local Buffer<float> rows;  // fresh pages for each call would cost as much as a small network
  thread_local Buffer<TapeInput> scratch;
  grow_to(rows, std::size_t(rows_) * kTapePoints), grow_to(scratch, most_inputs_ + 1);
  for (std::size_t first = 0; first < count; first += kTapePoints) {
    const std::size_t used = std::min<std::size_t>(kTapePoints, count - first);
    for (std::size_t lane = 0; lane < kTapePoints; ++lane)
      for (int axis = 0; axis < 3; ++axis)
        rows[axis * kTapePoints + lane] = float(points[first + std::min(lane, used - 1)][axis]);
    for (const TapeStep& step : steps_) loops_.run_tape_step(step, rows.data(), scratch.data());
    for (std::size_t lane = 0; lane < used; ++lane)
      for (const int output : outputs_) *values++ = rows[std::size_t(output) * kTapePoints + lane];
  }
}

}  // namespace o2m
