// Resolves creases, rims, tips and thin sheets, by cutting edges where the field turns.
//
// Halving the tetrahedra only halves a crease's error. But a field that has a crease is nearly linear on each side of a
// sheet of kinks, and once every edge through that sheet is cut on it, the crease is an edge of the mesh. An edge that
// passes through a thin part is cut on the floor of the field's valley, so the part has no gaps, however thin it is.
#pragma once

#include "cpu/sampling/refine/samples.h"
#include "cpu/sampling/roots/turns.h"

namespace o2m {

// There are so many sheets that are far thinner than the tolerance, that following their curves would have no end.
struct TooManySheets {};

class CreaseFinder {
 public:
  struct Suspect {
    Index cell;
    unsigned edges = 0b111111;  // a bit for each
  };

  explicit CreaseFinder(const Samples& samples) : samples_(samples) {}

  // Those of these tetrahedra through which a valley may run that reaches the level.
  std::vector<Suspect> near_valleys(const std::vector<Index>& cells);
  // Whether enough of a sample of these tetrahedra have clean kinks, for a search of them all to pay. This decides only
  // the cost: a crease that is not cut is halved, and its share grows as the smooth places are finished.
  bool is_worth_searching(const std::vector<Suspect>& creased);
  // Searches the edges of the first for valleys, and those of the second for kinks; no edge twice in one way. Gives the
  // cuts at sharp turns. An edge through a round valley is added to `halved`.
  std::vector<Cut> cuts_in(const std::vector<Suspect>& near_valleys, const std::vector<Suspect>& creased,
                           std::vector<Edge>& halved);

 private:
  // Beside a cut, a valley may lie so near to an end that the middle hardly shows it. So there the search is closer.
  enum Way { kForValleysByCuts, kForValleys, kForKinks };

  // How far a vertex's value fell short of the mean of its edge's ends, toward the level; as a distance.
  struct Dip {
    float depth, edge_length;
  };

  unsigned edges_near_valleys(Index cell) const;
  double least_dip(double span) const;

  // Adds the edges that have not been searched in this way before.
  void add_queries(Way way, const std::vector<Suspect>& suspects, Buffer<TurnQuery>& queries);
  // Gives the turns of the valleys, whose edges are the first of `edges_`.
  Buffer<Turn> search(const std::vector<Suspect>& near_valleys, const std::vector<Suspect>& creased);
  void add_kinks(Index cell, std::vector<Cut>& found) const;

  const Samples& samples_;
  std::size_t cuts_in_thin_sheets_ = 0;
  Buffer<Dip> dips_;
  EdgeIndex searched_[3];  // in each way
  Buffer<Turn> kinks_;     // numbered as the last
  Buffer<Edge> edges_;     // of the latest search
};

}  // namespace o2m
