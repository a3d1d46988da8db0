#include "cpu/adaptive/lattice.h"

namespace o2m {

void PlaceMap::insert(const Place& place, Index index) {
  if (2 * ++count_ > slots_.size()) {
    const Buffer<Slot> old = std::exchange(slots_, Buffer<Slot>(2 * slots_.size(), Slot{0, kNone}));
    --shift_;
    for (const Slot& slot : old)
      if (slot.index != kNone) slots_[slot_of(slot.key)] = slot;
  }
  slots_[slot_of(key_of(place))] = {key_of(place), index};
}

Lattice::Lattice(const Box& box) {
  for (int axis = 0; axis < 3; ++axis) {
    const int cells = std::max(1, int(kCellsAcross * box.extent(axis) / box.size() + 0.5));
    const double width = box.extent(axis) / cells;
    last_[axis] = cells * kCellWidth;
    step_ = std::max(step_, width / kCellWidth);
    // A little uneven: hand-made shapes have their faces at round numbers, and lattices repeat.
    for (int tick = 0; tick < cells; ++tick)
      ticks_[axis].push_back(box.low[axis] + width * (tick + (tick ? 0.04 * std::sin(2.39996 * tick + axis) : 0)));
    ticks_[axis].push_back(box.high[axis]);
  }
  for (const int start : {0, kCellWidth / 2})
    for (int x = start; x <= last_[0]; x += kCellWidth)
      for (int y = start; y <= last_[1]; y += kCellWidth)
        for (int z = start; z <= last_[2]; z += kCellWidth) add({x, y, z});
}

void Lattice::add(const Place& place) {
  map_.insert(place, Index(places_.size()));
  places_.push_back(place);
}

unsigned Lattice::walls_at(const Place& place) const {
  unsigned walls = 0;
  for (int axis = 0; axis < 3; ++axis)
    walls |= unsigned((place[axis] == 0) + 2 * (place[axis] == last_[axis])) << 2 * axis;
  return walls;
}

Point Lattice::position(const Place& place) const {
  Point point;
  for (int axis = 0; axis < 3; ++axis) {
    const double* tick = ticks_[axis].data() + place[axis] / kCellWidth;
    const int rest = place[axis] % kCellWidth;
    point[axis] = rest ? tick[0] + (tick[1] - tick[0]) * (double(rest) / kCellWidth) : tick[0];
  }
  return point;
}

void Lattice::split(const Place& middle) {
  if (!contains(middle) || map_.find(middle) != kNone) return;
  const Diamond diamond(middle);
  for (int at = 1; at < diamond.ring; at += 2) split(diamond.corners[Diamond::kRing + at]);
  add(middle);
}

void Lattice::split_around(const Point& point, double width) {
  int scale = kCellWidth;
  while (scale > 4 && scale * step_ > width) scale /= 2;
  Place middle;
  for (int axis = 0; axis < 3; ++axis) {
    const std::vector<double>& ticks = ticks_[axis];
    const std::size_t cell = std::upper_bound(ticks.begin() + 1, ticks.end() - 1, point[axis]) - ticks.begin() - 1;
    const double rest = std::clamp((point[axis] - ticks[cell]) / (ticks[cell + 1] - ticks[cell]), 0.0, 1 - 1e-9);
    middle[axis] = int(cell) * kCellWidth + int(rest * kCellWidth) / scale * scale + scale / 2;
  }
  split(middle);
}

}  // namespace o2m
