// One thread's collapses in one part of the mesh, cheapest first.
//
// A collapse is made only if both its vertices and all their neighbours are in the part. So no two
// threads write to the same face, and none reads what another writes.
#pragma once

#include "cpu/meshes/decimate/working_mesh.h"

namespace o2m {

struct Pass {
  enum Kind {
    kLossless,   // only collapses that leave the surface as it is
    kTrusted,    // the distance is checked later, if at all
    kChecked,    // the distance is checked at each collapse
    kWitnessed,  // the same, but only at the witnesses
  };

  Kind kind;
  double dearest;  // the highest cost to accept
  const Index* part_of;
  Word time;          // later than every earlier pass's collapses
  bool only_removes;  // the edge's end stays where it is, so half as many faces change
};

// The quadric error of collapsing an edge, as a mean if there is a distance to keep and else as a total.
// Infinite if the edge must stay, or is listed under its twin.
double collapse_cost(const WorkingMesh& work, Index edge, Pass::Kind kind);

class Collapser {
 public:
  Collapser(WorkingMesh& work, const Job& job) : work_(work), mesh_(work.mesh), job_(job) {}

  // Returns how many faces went, which exceeds `quota` by one at most.
  std::size_t run(const Pass& pass, const Index* first, const Index* last, std::size_t quota);
  std::size_t sweep(const Pass& pass, const Index* first, const Index* last);

 private:
  Index shortest_edge(Index vertex, const Index* part_of) const;
  bool gather(Index edge, const Index* part_of);
  void list_spokes(Index edge, bool only_at_start);
  bool keeps_topology(Index edge) const;
  bool keeps_shape(const Point& point, double least) const;
  bool merges_a_crowd(Index edge, const Point& point) const;
  bool stays_close(Index edge, const Placement& placement, Anchor& anchor);
  bool stays_near_input(const Point& point) const;
  bool is_at_border(Index edge) const;
  bool keeps_border_near(Index edge, const Point& point) const;
  bool keeps_edges_near(const Point& point) const;
  bool keeps_witnesses(Index edge, const Point& point, bool is_curved = false);
  bool blunt(Point& point) const;
  bool try_collapse(Index edge, const Pass& pass, Word time);
  bool try_removal(Index edge, const Pass& pass, Word time);

  // A face that stays, by its half-edge that leaves the collapsing edge.
  struct Spoke {
    Index edge;
    Point ahead, behind;
    Vec3 normal;
  };

  WorkingMesh& work_;
  const HalfEdgeMesh& mesh_;
  const Job& job_;
  PatchCheck patch_check_;
  WitnessCheck witness_check_;
  std::vector<Word> candidates_;
  std::vector<Index> waiting_;
  std::vector<Spoke> spokes_;
  // Of the edge's two ends: the half-edges that leave each, and its neighbours.
  std::vector<Index> fans_[2], neighbours_[2];
};

}  // namespace o2m
