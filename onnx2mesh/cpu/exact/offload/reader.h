// Turns what the device found in one leaf into polygons that share their vertices, and seeds for the leaves around.
#pragma once

#include <stdexcept>

#include "cpu/exact/march/seeds.h"
#include "cpu/exact/offload/ties.h"
#include "cpu/meshes/polygons/assemble.h"
#include "kernels/records.h"

namespace o2m {

struct DeviceFault : std::runtime_error {
  DeviceFault() : std::runtime_error("its polygons do not fit together") {}
};

struct LeafResult {
  Batch batch;
  std::vector<ZobristHash> border;  // the cells that reach beyond the leaf
  CellSeeds leavers;
  int ties;
};

class LeafReader {
 public:
  explicit LeafReader(const BoxedNet& boxed) : boxed_(boxed), tie_breaker_(boxed) {}

  // False if the leaf is better marched on the host: its ties hide many more cells, or a wrong guess.
  bool read(const Job& job, const Box& box, const Outcome& outcome, const char* output, LeafResult& result);

 private:
  // The edge that leaves a corner.
  struct Side {
    int rank;  // of its plane; negative for an inner wall
    bool is_on;
    ZobristHash key;  // zero for a wall
    Point corner;
    double radius;
  };

  void add_decided(const Box& box, const Outcome& outcome, const char* output);
  bool add_ties(const Job& job, const Box& box, const Outcome& outcome, const char* output);
  template <class WriteState>
  void add_polygon(ZobristHash hash, const WriteState& write_state);
  bool join_corners();

  const BoxedNet& boxed_;
  TieBreaker tie_breaker_;
  LeafResult* result_ = nullptr;
  std::vector<Side> sides_;
  // Of the batch's vertices, corners and loose corners.
  std::vector<ZobristHash> vertex_hashes_, corner_hashes_, loose_hashes_;
  std::vector<int> table_;
};

}  // namespace o2m
