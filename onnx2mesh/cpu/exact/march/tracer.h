// Finds the polygons of cells in a patch, each by the cheapest means that is sure: in groups with a float32 filter,
// alone in float64, in twice that precision, or with the exact predicate.
#pragma once

#include "cpu/exact/march/patch.h"
#include "cpu/exact/network/frozen_check.h"
#include "cpu/exact/predicates/double_double.h"

namespace o2m {

class Tracer {
 public:
  Tracer(const BoxedNet& boxed, Patch& patch, Exact& exact);

  // After the patch has changed.
  void start();
  // The planes of a cell's polygon, if the surface passes through it within the patch.
  std::vector<int> planes_of(const Word* flips) { return polygon_planes(patch_.select_fully(flips), scratch_, exact_); }

  int group_size() const { return boxed_.loops.group_size; }
  // `in` and `out` are the planes of a corner of the cell.
  void set_cell(int cell, const Word* flips, int in, int out) {
    group_.flips[cell] = flips;
    group_.in[cell] = in;
    group_.planes[0][cell] = out;
  }
  void trace_group(int count);

  // Makes one of the group's cells the current one, and returns the number of its corners.
  int select(int cell, const Word* flips) {
    cell_ = cell;
    flips_ = flips;
    return (is_alone_ = !group_.sizes[cell]) ? trace_alone() : group_.sizes[cell];
  }
  // Of the edge that leaves a corner.
  int plane(int corner) const { return is_alone_ ? traced_[corner].plane : group_.planes[corner][cell_]; }
  // In the model's coordinates.
  CellCorner place(int corner) const {
    if (is_alone_) return {origin_ + traced_[corner].vertex.point, traced_[corner].vertex.radius, plane(corner)};
    const Vertex vertex = grouped_vertex(corner);
    return {patch_.net().center + vertex.point, vertex.radius, plane(corner)};
  }
  void record(int corner, FrozenCheck& check) const;
  // After the last `record`.
  void report_extremes(FrozenCheck& check) const;

 private:
  Vertex grouped_vertex(int corner) const {
    const auto& rows = group_.vertices[corner];
    return {{rows[0][cell_], rows[1][cell_], rows[2][cell_]}, rows[3][cell_]};
  }
  int trace_alone();

  const BoxedNet& boxed_;
  Patch& patch_;
  Exact& exact_;
  const bool always_exact_;
  PatchTables tables_{};
  CellGroup group_{};
  Buffer<double> wide_, terms_;
  Buffer<float> float32_, values_, extremes_;
  std::vector<const double*> effects_;

  int cell_ = 0;
  const Word* flips_ = nullptr;
  bool is_alone_ = false;
  Point origin_{};
  std::vector<TracedCorner> traced_;
  Polyhedron scratch_;
  DoubleDoublePlanes double_double_;
};

}  // namespace o2m
