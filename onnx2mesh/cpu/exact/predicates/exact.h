// The one place where ties are settled.
//
// As in Edelsbrunner and Muecke's "Simulation of Simplicity" (1990), every sign is that of a network perturbed by
// infinitesimals, each far larger than the next:
//   1. the walls of the user's box move outward, so a face that lies on one is kept;
//   2. the level rises, so `field <= 0` is solid;
//   3. each unit's bias falls, the last unit's most;
//   4. the walls between the kernel's own boxes move up their axis.
// That network is a real one in general position, so all cells agree with each other. A unit's
// shift reaches only later units, whose own shifts are larger, so a tie among four planes is
// broken by the highest-ranked one that has any influence on it.
#pragma once

#include "cpu/exact/network/net.h"
#include "cpu/exact/predicates/dyadic.h"

namespace o2m {

// A plane of the current cell, positive inside it.
struct PlaneId {
  int rank;         // a node of the whole network; above them an outer wall, below them an inner one
  int wall;         // which of the six, or -1
  double position;  // of a wall
};

class Exact {
 public:
  explicit Exact(const Net& whole);

  // Selects the cell. A plane depends only on the units of earlier layers.
  void set_state(const Word* state);

  // The sign, never zero, of `tested` where the other three meet. The field's plane is positive
  // inside the solid.
  int side(const PlaneId& a, const PlaneId& b, const PlaneId& c, const PlaneId& tested);
  // Where three planes meet, correctly rounded.
  Point meet(const PlaneId& a, const PlaneId& b, const PlaneId& c);

 private:
  using Form = std::array<Dyadic, 4>;

  const Form& node_form(int node);
  void compute(int node);
  Form plane(const PlaneId& id);
  int shift(const PlaneId& id) const;
  double slope(int node) const { return test_bit(state_.data(), node) ? whole_.on[node] : whole_.off[node]; }

  const Net& whole_;
  std::vector<Word> state_;
  std::vector<int> layer_of_;
  std::vector<Form> forms_, outputs_;
  std::vector<char> known_;
  int complete_layers_ = 0;  // whose outputs are up to date
  std::array<DyadicSum, 4> sums_;
};

}  // namespace o2m
