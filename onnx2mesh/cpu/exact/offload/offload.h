// Marches in rounds, as `march` does. In each, every leaf that has new seeds goes to the device, in batches. One that
// comes back too large is split, one with a wrong guess goes again, and one that cannot be split is marched here.
#pragma once

#include <deque>
#include <map>
#include <memory>

#include "cpu/exact/march/block.h"
#include "cpu/exact/march/block_grid.h"
#include "cpu/exact/march/march.h"
#include "cpu/exact/offload/plan.h"
#include "cpu/exact/offload/reader.h"

namespace o2m {

class Offload {
 public:
  struct Counts {
    std::int64_t cells, host_cells;  // the second are those of leaves that were marched here
    std::int64_t pieces, wide_pieces, ties;
    std::int64_t leaves, too_many_units, too_many_pieces, wrong_guesses, host_leaves;
  };

  Offload(const BoxedNet& boxed, const DevicePlan& plan, const CellSeeds& seeds, double cell_size,
          std::int64_t max_cells);
  Offload(const Offload&) = delete;

  // Ends the last round. False if there is no more to do.
  bool start_round(Job& job);
  // Writes the input of the round's next leaves, and returns their number.
  int take(int most_leaves, long long most_bytes, std::vector<char>& input);
  // Reads the output of the earliest batch that has not been read.
  void digest(Job& job, const char* output, std::size_t size);

  const Counts& counts() const { return counts_; }
  Marched finish() { return std::move(marched_); }

 private:
  struct Leaf {
    Box box;
    CellSeeds waiting;
    std::vector<ZobristHash> border{};  // sorted: the marched cells that reach beyond it
    std::vector<Word> also_kept{};      // after a wrong guess
    std::vector<Leaf> halves{};
    BoxTree on_host{};  // empty until the host takes the leaf over
    bool is_queued = false;
  };
  struct Visit {
    Leaf* leaf;
    std::vector<std::size_t> distinct;  // seeds
    Status status;
    bool is_for_host;
    LeafResult result;
  };

  void offer(const CellSeeds& seeds, const Leaf* sender);
  void offer(Leaf& leaf, const CellSeeds& seeds, std::size_t index, const Leaf* sender);
  void enqueue(Leaf& leaf);
  bool can_split(const Leaf& leaf) const { return leaf.border.empty() && leaf.box.size() > smallest_; }
  void split(Leaf& leaf);
  void march_on_host(Job& job);
  void end_round();
  void count_cells(const Visit& visit);

  const BoxedNet& boxed_;
  const DevicePlan& plan_;
  const BlockGrid grid_;
  const double smallest_;
  const std::int64_t max_cells_;
  std::map<BlockKey, Leaf> blocks_;
  std::vector<Leaf*> queue_;
  std::vector<Visit> visits_;
  std::size_t taken_ = 0;
  std::deque<std::vector<Visit*>> batches_;
  Counts counts_{};
  Marched marched_;
};

}  // namespace o2m
