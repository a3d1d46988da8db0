// Splits tetrahedra, round by round, until the surface is flat in each and no value hints at a hidden part.
//
// Flatness is judged from the roots alone, so it means the same for a distance, a density and a step.
#pragma once

#include <optional>
#include <stdexcept>

#include "cpu/sampling/refine/contour.h"
#include "cpu/sampling/refine/creases.h"

namespace o2m {

struct TooManySamples : std::runtime_error {
  TooManySamples() : std::runtime_error("the surface needs too many samples") {}
};

class Refiner {
 public:
  // `error` is how far the mesh may be from the surface. `most` limits the vertices and roots together.
  Refiner(Job& job, const SampledField& field, const Box& box, double error, std::size_t most);

  // Ends with a root on every edge that crosses the surface. Gives the places where a crease is still unresolved.
  std::vector<Point> run();
  void remove_handles();
  // For a point on the other side of the surface than the samples around it. The next `run` follows up on what this
  // finds.
  void look_at(const Point& point);

  const Samples& samples() const { return samples_; }
  // The field's usual one at the surface.
  double slope() const { return edge_slope_; }

 private:
  enum Remedy : char { kNothing, kBisect, kResolve };

  // What the value at a vertex showed, beside those at the ends of the edge that it split.
  struct Surprise {
    float sag;          // how far it fell short of their mean, toward the level, for each unit of length
    float span;         // of that edge
    char futile;        // how many splits in a row, up to this one, came no nearer to the level
    bool is_at_a_step;  // the field jumps, or goes flat, at a root beside it
    bool is_by_a_crease;
  };

  void evaluate_new_vertices();
  // Gives the places in `cells` of those that are crossed, in the order of their new pieces.
  std::vector<Index> add_pieces(const std::vector<Index>& cells);
  std::vector<Index> crossed_among(const std::vector<Index>& cells);
  struct RootSearches;
  void guess_root(const Edge& edge, Index cell, RootSearches& searches);
  void finish_roots(const RootSearches& searches);
  double margin_on(double span) const;
  bool may_hide_surface(Index cell, double span) const;
  bool is_at_a_step(Index cell) const;
  bool is_finest(Index cell) const;
  bool is_small(Index cell) const;
  Remedy remedy_for(Index cell, double deviation) const;
  std::vector<Remedy> judge(const std::vector<Index>& fresh, const std::vector<Index>& crossed);
  bool is_by_a_crease(Index cell) const;
  void choose_remedy_for_creases(const std::vector<Index>& creased, bool are_few);
  std::vector<Point> resolve_creases(std::vector<Index> cells);

  Job& job_;
  const SampledField& field_;
  const double error_;
  const std::size_t most_;
  Samples samples_;
  CreaseResolver resolver_;
  std::vector<Surprise> surprises_;
  std::vector<Index> shallow_;  // the vertices at kinks that all but lie on the surface
  Index last_located_ = 0;
  std::size_t steps_ = 0;                 // the roots at which the field jumps
  std::optional<bool> resolves_creases_;  // or halves them; not yet chosen at first
  std::optional<bool> trusts_chords_;     // see `find_roots`
  // The field's slope at the surface, over the latest edges that cross it, and at their roots.
  double edge_slope_ = 0, root_slope_ = HUGE_VAL;
};

// A fine mesh that is estimated to lie within `error` of the surface. `hints` are places to look at closely.
SampledMesh sample_surface(Job& job, const SampledField& field, const Box& box, double error, std::size_t most,
                           bool cap, std::vector<Point> hints);

}  // namespace o2m
