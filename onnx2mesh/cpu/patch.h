// A box small enough to march in, with its few units laid out for speed.
//
// A cell is given by its `flips`: the units whose sign differs from that at the box's centre.
// Its planes are the central cell's plus one rank-one term for each flip, always added in the same
// order, so they do not depend on the path that reached the cell.
#pragma once

#include <functional>

#include "cell.h"
#include "fold.h"

namespace o2m {

// What every stage of the kernel works on.
struct Problem {
  const Net& whole;
  Box bounds;
  const SimdLoops& loops;
};

// The ends have the field on opposite sides of zero, as far as the seeding could tell.
struct Segment {
  Point from, to;
};

class Patch {
 public:
  explicit Patch(const Problem& problem) : problem_(problem) {}

  // `source` must hold for the whole of `box`. False if the surface surely misses the box.
  bool prepare(const Net& source, const Box& box, Folder& folder);

  const Net& net() const { return net_; }
  const Box& box() const { return box_; }
  int units() const { return units_; }
  int words() const { return words_for(units_ + 1); }
  const PlaneId& id(int plane) const { return ids_[plane]; }
  Name key(int unit) const { return keys_[unit]; }
  bool is_on(const Word* flips, int unit) const { return test_bit(flips, unit) != (net_.off[kInputs + unit] != 0); }

  Name name_of(const Word* flips) const;
  void to_state(const Word* flips, Word* state) const;
  void to_flips(const Word* state, Word* flips) const;

  // Computes a cell's planes; the result holds until the next call.
  const PlaneTable& select(const Word* flips);
  // The same, with what the exact predicate needs.
  CellPlanes select_fully(const Word* flips);

  // A point on the segment just outside the surface, and its cell. False if the sign does not change.
  bool find_crossing(const Segment& segment, Point& point, Word* flips);

 private:
  const Problem& problem_;
  Net net_;
  Box box_{};
  int units_ = 0;
  Name name_{};
  PlaneTable table_{};
  Buffer<double> central_, effects_, rows_, error_, sizes_;
  std::vector<PlaneId> ids_;
  std::vector<Name> keys_;
  std::vector<Word> central_state_, state_;
};

// Calls `found(flips)` for every cell in which the surface passes through the patch's box.
void for_each_surface_cell(Patch& patch, Exact& exact, const Job& job, const std::function<void(const Word*)>& found);

}  // namespace o2m
