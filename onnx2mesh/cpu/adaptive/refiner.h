// Splits diamonds, round by round, until the surface is flat in each and no value hints at a hidden part.
//
// Flatness is judged from the roots alone, so it means the same for a distance, a density and a step.
#pragma once

#include <stdexcept>

#include "cpu/adaptive/roots.h"
#include "cpu/adaptive/samples.h"

namespace o2m {

struct TooManySamples : std::runtime_error {
  TooManySamples() : std::runtime_error("the surface needs too many samples") {}
};

class Refiner {
 public:
  // `error` is how far the mesh may be from the surface. `most` limits the points and roots together.
  Refiner(const Box& box, double error, std::size_t most) : samples_(box), error_(error), most_(most) {}

  void run(Job& job, const SampledField& field);
  // For a place where the mesh has proved wrong. The next `run` follows up on what this finds.
  void look_at(const Point& point) { samples_.lattice.split_around(point, 2 * error_); }
  // Lowers the error everywhere, from the next `run` on.
  void tighten(Job& job, double factor);

  const Samples& samples() const { return samples_; }
  // The stars that the surface crosses, and those that are solid at a wall.
  const std::vector<Star>& boundary() const { return boundary_; }

 private:
  struct Fresh {
    Star star;
    unsigned leaves;
  };
  // How far a point's value falls short of the mean of its spine's ends, toward zero, for each unit of length.
  double sag_of(const Star& star) const;
  void count_futile_splits(const std::vector<Fresh>& fresh);
  void split_where_needed(Job& job, const std::vector<Fresh>& fresh);
  void add_roots(Job& job, const std::vector<Fresh>& fresh);
  unsigned suspect_tetrahedra(const Diamond& diamond, const Fresh& fresh) const;

  Samples samples_;
  SampledField field_;
  double error_;
  const std::size_t most_;
  std::vector<double> sags_;
  std::vector<char> futile_;  // how many splits in a row, up to each point, came no nearer to the level
  std::vector<Star> boundary_;
  // The field's slope at the surface, over the latest edges that cross it, and at their roots.
  double edge_slope_ = 0, root_slope_ = HUGE_VAL;
};

}  // namespace o2m
