// A box small enough to march in, with its few units laid out for speed.
//
// A cell is given by its `flips`: the units whose sign differs from that in a reference cell.
// Its planes are the reference cell's plus one rank-one term for each flip, always added in the same
// order, so they do not depend on the path that reached the cell.
#pragma once

#include "cpu/exact/network/fold.h"
#include "cpu/exact/predicates/polyhedron.h"

namespace o2m {

class Patch {
 public:
  explicit Patch(const BoxedNet& boxed) : boxed_(boxed) {}

  // `source` must hold for the whole of `box`. False if the surface surely misses the box.
  bool prepare(const Net& source, const Box& box, Folder& folder, const Guess* guess);

  const Net& net() const { return net_; }
  Vec3 normal() const {
    return {reference_[units_], reference_[table_.stride + units_], reference_[2 * table_.stride + units_]};
  }
  int units() const { return units_; }
  int words() const { return words_for(units_ + 1); }
  const double* errors() const { return error_.data(); }
  const PlaneId& id(int plane) const { return ids_[plane]; }
  ZobristHash key(int unit) const { return keys_[unit]; }
  bool is_on(const Word* flips, int unit) const { return test_bit(flips, unit) != (net_.off[kInputs + unit] != 0); }

  ZobristHash hash_of(const Word* flips) const;
  void to_state(const Word* flips, Word* state) const;
  void to_flips(const Word* state, Word* flips) const;

  // Computes a cell's planes; the result holds until the next call.
  const PlaneTable& select(const Word* flips);
  // The same, with what the exact predicate needs.
  CellPlanes select_fully(const Word* flips);

  PatchTables tables() const {
    return {reference_.data(),       effects_.data(), error_.data(), float32_error_.data(), layer_starts_.data(),
            int(net_.layers.size()), table_.stride,   units_,        table_.reach};
  }

  // The flipped units of the selected cell.
  const Flip* flips() const { return flips_.data(); }
  int flip_count() const { return flip_count_; }

 private:
  const BoxedNet& boxed_;
  Net net_;
  int units_ = 0;
  ZobristHash hash_{};
  PlaneTable table_{};
  Buffer<double> reference_, effects_, rows_, error_, sizes_;
  std::vector<float> float32_error_;
  std::vector<int> layer_starts_;
  std::vector<PlaneId> ids_;
  std::vector<ZobristHash> keys_;
  std::vector<Flip> flips_;
  int flip_count_ = 0;
  std::vector<Word> reference_state_, state_;
};

}  // namespace o2m
