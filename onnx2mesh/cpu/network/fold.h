// Folds a network into a smaller one that equals it inside a box.
//
// Affine arithmetic bounds each node over the box. A unit that surely keeps its sign is linear
// there and is multiplied out. Any other is split as relu(z) = share * z + e: the first part is
// multiplied out too, and e becomes a symbol, and a unit of the folded network. All rounding is
// carried along in `Net::error`, so the result may be folded again and the bounds stay sound.
#pragma once

#include <limits>

#include "cpu/network/evaluate.h"

namespace o2m {

class Folder {
 public:
  static constexpr int kNoLimit = std::numeric_limits<int>::max();

  explicit Folder(const SimdLoops& loops) : loops_(loops) {}

  // A unit that may change sign but is taken not to. Its form is positive where that is right.
  struct Frozen {
    int node;
    std::size_t form;
    int length;
    double size, error;
  };

  // For the tightest bounds: `share` is the slope of the chord. False as soon as more than `limit`
  // units may change sign.
  bool bound(const Net& parent, const Box& box, int limit);
  // For marching: `share` is 0 or 1 as in a reference cell, so most symbols are zero in any one cell.
  // That is the guess's cell, if there is one; the bounds then hold for the network that it leaves.
  void bound_around_cell(const Net& parent, const Box& box, const Guess* guess);

  // What the last bounding found.
  const std::vector<Frozen>& frozen() const { return frozen_; }
  const double* form_of(const Frozen& unit) const { return arena_.data() + unit.form; }
  int units() const { return int(kept_.size()) - 1; }
  bool may_hold_surface() const { return may_hold_surface_; }
  void build(const Net& parent, Net& child) const;

 private:
  // A node's output: a stored form, plus `gain` times its own symbol if it has one.
  struct Output {
    std::size_t form;
    int length;  // 0 if the output is zero throughout the box
    int symbol;
    double gain;
    double size, error, steepness, slope_error;
  };
  struct Kept {
    int node, layer;
    std::size_t form;
    int length;
    double share, error, slope_error;
  };
  // 2-norms over a layer's inputs, for the bound that knows that errors do not all add up.
  struct InputNorms {
    double error, size;
  };

  bool run(const Net& parent, const Box& box, int limit);
  void start(const Net& parent, const Box& box);
  InputNorms combine(const Net& parent, const Layer& layer, int length);
  void classify(const Net& parent, int layer_index, int length, InputNorms norms);
  void copy_weights(Net& child) const;
  void add_symbol(double middle, double radius, double steepness);
  std::size_t keep_form(const double* form, int length, double factor);

  const SimdLoops& loops_;
  bool is_tight_ = true;
  const Guess* guess_ = nullptr;
  std::vector<Frozen> frozen_;
  Point center_{};
  bool may_hold_surface_ = true;
  int symbols_ = 0;
  std::vector<double> middle_, radius_, steepness_;
  std::vector<Output> outputs_;
  std::vector<int> layer_of_;
  std::vector<double> layer_error_;  // the 2-norm of the errors of each layer's outputs
  std::vector<Kept> kept_;
  std::vector<int> turned_on_;
  std::vector<Feed> feeds_;
  std::vector<SymbolFeed> symbol_feeds_;
  Buffer<double> arena_, forms_, errors_, slope_errors_;
  std::size_t arena_used_ = 0;
};

}  // namespace o2m
