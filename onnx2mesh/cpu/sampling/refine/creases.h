// Resolves creases, corners and tips by splitting edges where the field has a kink.
//
// Halving the tetrahedra only halves a crease's error. But a field that has a crease is nearly linear on each side
// of a sheet, and once every edge through that sheet is split on it, the crease is an edge of the mesh. An edge that
// passes through a thin rim is split inside the rim, so the rim has no specks or tunnels either.
#pragma once

#include "cpu/sampling/refine/samples.h"

namespace o2m {

class CreaseResolver {
 public:
  CreaseResolver(Job& job, const SampledField& field, Samples& samples, double error)
      : job_(job), field_(field), samples_(samples), error_(error) {}

  // Tests the pieces of these tetrahedra, which have their roots, and splits edges where one is off or a rim is missed.
  // `slope` is the field's usual one.
  void split_kinks(const std::vector<Index>& cells, double slope);
  // The middles of those of these pieces that are still far off.
  std::vector<Point> far_middles(const std::vector<Index>& cells, double slope) const;
  // Of the bent edges in a sample of these tetrahedra: the shares that have a single kink between parts that are nearly
  // straight, and exactly so.
  struct Kinks {
    double clean, exact;
  };
  Kinks sample_kinks(const std::vector<Index>& cells, double slope) const;
  // Whether the field was found to be linear along an edge.
  bool is_linear(Index a, Index b) const { return linear_.find(a, b) != kNone; }

 private:
  // The field's steepest slope from a vertex, and the lesser of its steepest ways down and up. On a sharp ridge or in
  // a crack, the second is the slope along it, by which an error in the field moves the rim.
  struct Slopes {
    float steepest = -1, ridge = -1;
  };
  struct Probe;
  enum Fault : char { kNoFault, kOffAtARim, kOff };

  Slopes slopes_at(Index vertex);
  std::vector<Point> middles_of(const std::vector<Index>& cells) const;
  std::vector<Fault> faults_of(const std::vector<Index>& cells);
  std::vector<Probe> edges_to_probe(const std::vector<Index>& cells, const std::vector<Fault>& faults, double slope);
  Point point_on(const Probe& probe, double place) const;
  void probe_middles(std::vector<Probe>& probes) const;
  void find_kinks(const std::vector<Probe*>& probes) const;
  void find_kinks_again(const std::vector<Probe*>& probes, double slope) const;
  void sample_meetings(const std::vector<Probe*>& probes) const;
  void split_grazing_edges(const std::vector<Index>& cells, double slope);
  // Gives the new vertex, or none if it would leave a tetrahedron too flat.
  Index split(const Probe& probe, double place, double value);

  Job& job_;
  const SampledField& field_;
  Samples& samples_;
  const double error_;
  EdgeSet linear_, clear_, grazing_;  // the edges found to be linear, found not to cross, and searched near an end
  std::vector<Slopes> slopes_;        // for each vertex; negative until they are asked for
  std::vector<Index> star_;
};

}  // namespace o2m
