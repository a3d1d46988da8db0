// Searches for the parts, voids and bumps that lie between the samples, from the slope of the field around them.
//
// A part shows from afar: the field falls toward it. So the search starts at each sample that is nearer to the level
// than all its neighbours, and at each point above the mesh that is nearer than those beside it at the same height.
// From there it follows the gradient to the surface. Flakes lie on the floors of valleys, which it crosses.
// A field that is speckled with parts is also scanned wherever it comes near its level.
#pragma once

#include "cpu/sampling/refine/samples.h"
#include "cpu/spatial/tree.h"

namespace o2m {

class Hunt {
 public:
  Hunt(Job& job, const SampledField& field, const Samples& samples, double error)
      : job_(job), field_(field), samples_(samples), error_(error) {}

  // Points just beyond the surface, where the samples lack it. A later call looks only at what is new.
  // `slope` is the field's usual one at the surface.
  std::vector<Point> missed(double slope);

 private:
  struct Find {
    Point root;
    Point sides[2];  // just inside the solid, and just outside
  };
  // A point to descend from.
  struct Lead {
    Point point;
    double value, reach;  // the longest step to take from there
  };

  // The triangles that were new at one call. Some are out of date by the next, but they still lie by the surface.
  struct Layer {
    Buffer<Triangle> triangles;
    TriangleTree tree;
  };

  void add_layer();
  bool is_near_mesh(const Point& point, double distance) const;
  void add_pits(std::vector<Lead>& leads);
  void add_dents(std::vector<Lead>& leads);
  std::vector<Lead> scan_near_level(double slope) const;
  // Notes the ends that are not `near` the mesh. Gives how many of them lie well apart from it.
  std::size_t follow(std::vector<Lead> leads, double near, std::vector<Point>& missed) const;
  std::vector<Point> search_valleys();
  std::vector<Find> descend(std::vector<Lead> leads) const;

  Job& job_;
  const SampledField& field_;
  const Samples& samples_;
  const double error_;
  bool wants_scan_ = false;
  Index vertices_seen_ = 0, pieces_seen_ = 0;
  std::vector<char> has_led_;  // for each vertex
  const UnitFrame frame_{samples_.box};
  Buffer<Point> unit_roots_;
  std::vector<Layer> layers_;
};

}  // namespace o2m
