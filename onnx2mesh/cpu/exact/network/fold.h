// Folds a network into a smaller one that equals it inside a box.
//
// Affine arithmetic (Comba and Stolfi, 1993) bounds each node over the box. A unit that surely keeps its sign is linear
// there and is multiplied out. Any other is split as relu(z) = share * z + e: the first part is
// multiplied out too, and e becomes a symbol, and a unit of the folded network. All rounding is
// carried along in `Net::error`, so the result may be folded again and the bounds stay sound.
#pragma once

#include <limits>

#include "cpu/exact/network/guess.h"

namespace o2m {

class Folder {
 public:
  static constexpr int kNoLimit = std::numeric_limits<int>::max();

  explicit Folder(const BoxedNet& boxed) : boxed_(boxed) {}

  // A node that may change sign in the box, with the bounds of its z.
  struct Open {
    int node, layer;
    double share;  // of a frozen unit: 1 if it is taken to be on
    double size, steepness, error, slope_error;
  };

  struct Form {
    double operator[](int symbol) const { return symbol < length ? sign * column[symbol * stride] : 0; }

    const double* column;
    std::ptrdiff_t stride;
    int length;
    double sign;
  };
  struct Range {
    double middle, radius, steepness;
  };

  // For the tightest bounds: `share` is the slope of the chord. False as soon as it seems that more than `limit` units
  // may change sign.
  bool bound(const Net& parent, const Box& box, int limit);
  // For marching: `share` is 0 or 1 as in a reference cell, so most symbols are zero in any one cell.
  // That is the guess's cell, if there is one; the bounds then hold for the network that it leaves.
  void bound_around_cell(const Net& parent, const Box& box, const Guess* guess);

  // What the last bounding found. A frozen unit may change sign, but is taken not to.
  const std::vector<Open>& frozen() const { return frozen_; }
  int units() const { return int(kept_.size()) - 1; }
  bool may_hold_surface() const { return may_hold_surface_; }
  // With the sign that makes it positive if the guess is right.
  Form frozen_form(int unit) const;
  // For each frozen unit, the range of that form if the symbols have these.
  void bound_frozen(const Symbols& symbols, std::vector<Range>& ranges);
  void build(const Net& parent, Net& child) const;

 private:
  // A node's output: a stored form, plus `gain` times its own symbol if it has one.
  struct Output {
    int form;
    int length;  // 0 if the output is zero throughout the box
    int symbol;
    double gain;
  };
  // Where the forms of a layer's z are.
  struct Block {
    std::size_t rows;
    int first, stride, length;
    int width;
  };

  bool run(const Net& parent, const Box& box, int limit);
  void start(const Net& parent, const Box& box);
  LayerForms forms_of(const Block& block);
  OutputBounds bounds_from(int node);
  double list_feeds(const Net& parent, int layer_index);
  void combine(const Net& parent, int layer_index, const LayerForms& forms, LayerFacts& facts);
  void classify(const Net& parent, int layer_index, const LayerForms& forms, const LayerFacts& facts);
  void copy_weights(Net& child) const;
  void add_symbol(double middle, double radius, double steepness);

  const BoxedNet& boxed_;
  bool is_tight_ = true;
  const Guess* guess_ = nullptr;
  Point center_{};
  bool may_hold_surface_ = true;
  int symbols_ = 0;
  std::vector<double> middle_, radius_, steepness_;
  std::vector<Output> outputs_;
  std::vector<int> layer_of_;
  std::vector<double> layer_error_;  // the 2-norm of the errors of each layer's outputs
  std::vector<Open> kept_, frozen_;
  std::vector<int> turned_on_, chosen_rows_;
  int turned_on_count_ = 0;
  std::vector<Feed> feeds_;
  std::vector<SymbolFeed> symbol_feeds_;
  int feed_count_ = 0, symbol_feed_count_ = 0;
  std::vector<long long> kinds_;
  std::vector<Block> blocks_;
  Buffer<double> rows_, ranges_, packed_, signs_, output_bounds_;
  Buffer<double> tiles_;  // the forms of the outputs
  std::ptrdiff_t tile_stride_ = 0;
  int forms_ = 0;
};

}  // namespace o2m
