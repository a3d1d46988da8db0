// The points at which the field has been asked for, and where they are in the box.
#pragma once

#include "cpu/adaptive/diamond.h"
#include "cpu/spatial/order.h"

namespace o2m {

// From places to indices. Any number of threads may look up while none inserts.
class PlaceMap {
 public:
  Index find(const Place& place) const { return slots_[slot_of(key_of(place))].index; }
  void prefetch(const Place& place) const { __builtin_prefetch(&slots_[home_of(key_of(place))]); }
  // The place must be new.
  void insert(const Place& place, Index index);

 private:
  struct Slot {
    Word key;
    Index index;
  };

  std::size_t home_of(Word key) const { return key * 0x9e3779b97f4a7c15ULL >> shift_; }
  std::size_t slot_of(Word key) const {
    std::size_t at = home_of(key);
    while (slots_[at].index != kNone && slots_[at].key != key) at = (at + 1) & (slots_.size() - 1);
    return at;
  }

  int shift_ = 64 - 15;
  Buffer<Slot> slots_ = Buffer<Slot>(1 << 15, Slot{0, kNone});
  std::size_t count_ = 0;
};

class Lattice {
 public:
  static constexpr int kCellsAcross = 12;

  // With the corners of the coarsest grid, and the middles of its cells.
  explicit Lattice(const Box& box);

  std::size_t size() const { return places_.size(); }
  const Place& place(Index index) const { return places_[index]; }
  bool contains(const Place& place) const {
    return unsigned(place[0]) <= unsigned(last_[0]) && unsigned(place[1]) <= unsigned(last_[1]) &&
           unsigned(place[2]) <= unsigned(last_[2]);
  }
  Index find(const Place& place) const { return contains(place) ? map_.find(place) : kNone; }
  void prefetch(const Place& place) const { map_.prefetch(place); }
  // A bit for each wall that the place is on.
  unsigned walls_at(const Place& place) const;

  Point position(const Place& place) const;
  // The length of one step of a place's coordinates, along the axis where that is longest.
  double step() const { return step_; }

  // Splits a diamond, after those that it needs, which keeps the tetrahedra face to face.
  void split(const Place& middle);
  // Splits all that it takes for the point to lie in a cube no wider than `width`.
  void split_around(const Point& point, double width);

 private:
  void add(const Place& place);

  Place last_;
  std::vector<double> ticks_[3];
  double step_ = 0;
  std::vector<Place> places_;
  PlaceMap map_;
};

}  // namespace o2m
