#include "cpu/march/march.h"

#include <deque>
#include <map>

#include "cpu/march/block.h"

namespace o2m {
namespace {

using BlockKey = std::array<int, 3>;

class BlockGrid {
 public:
  BlockGrid(const Box& bounds, double size) : bounds_(bounds) {
    for (int axis = 0; axis < 3; ++axis) counts_[axis] = std::max(1, int(bounds.extent(axis) / size + 0.5));
  }

  Box box(const BlockKey& key) const {
    Box box;
    for (int axis = 0; axis < 3; ++axis) {
      box.low[axis] = edge(axis, key[axis]);
      box.high[axis] = edge(axis, key[axis] + 1);
    }
    return box;
  }

  template <class Visit>
  void for_each_block(const Box& region, const Visit& visit) const {
    BlockKey first, last;
    for (int axis = 0; axis < 3; ++axis) {
      first[axis] = index_of(axis, region.low[axis]);
      last[axis] = index_of(axis, region.high[axis]);
    }
    for (int x = first[0]; x <= last[0]; ++x)
      for (int y = first[1]; y <= last[1]; ++y)
        for (int z = first[2]; z <= last[2]; ++z) visit(BlockKey{x, y, z});
  }

 private:
  // Inner walls stay off round numbers, and off each other's diagonals.
  double edge(int axis, int index) const {
    if (index == 0 || index == counts_[axis]) return bounds_.wall(2 * axis + (index != 0));
    return bounds_.low[axis] + bounds_.extent(axis) * ((index + 0.01234567 * std::sqrt(axis + 2.0)) / counts_[axis]);
  }

  int index_of(int axis, double value) const {
    const double guess = (value - bounds_.low[axis]) / bounds_.extent(axis) * counts_[axis];
    int index = int(std::clamp(guess, 0.0, counts_[axis] - 1.0));
    while (index > 0 && value < edge(axis, index)) --index;
    while (index + 1 < counts_[axis] && value >= edge(axis, index + 1)) ++index;
    return index;
  }

  Box bounds_;
  BlockKey counts_;
};

// A block is some tens of cells across, and is split where they are denser. The lower limit keeps a
// surface that is dense in one spot and flat elsewhere from crossing millions of blocks.
double block_size(const Problem& problem, double cell_size) {
  const double cells_across = 24 + 0.02 * std::sqrt(double(problem.whole.weights.size()));
  double size = cells_across * cell_size;
  while (size < problem.bounds.size() / 128) size *= 2;
  return size;
}

// The visitors of finished rounds, whose buffers are warm.
class Visitors {
 public:
  Visitors(const Job& job, const Problem& problem, double smallest) {
    for (int thread = 0; thread < job.threads; ++thread) visitors_.emplace_back(problem, job, smallest);
  }
  void start_round() { taken_ = 0; }
  BlockVisitor& take() { return visitors_[taken_++]; }

 private:
  std::deque<BlockVisitor> visitors_;
  std::atomic<int> taken_{0};
};

// A seed on its way to a block.
struct Letter {
  BlockKey to;
  const CellSeeds* seeds;
  std::size_t index;
};

void address(const BlockGrid& grid, const CellSeeds& seeds, const BlockKey* sender, std::vector<Letter>& letters) {
  for (std::size_t index = 0; index < seeds.size(); ++index)
    grid.for_each_block(seeds.seeds[index].region, [&](const BlockKey& key) {
      if (!sender || key != *sender) letters.push_back({key, &seeds, index});
    });
}

// One block's work in one round.
struct Visit {
  BlockKey key;
  BoxTree* tree;
  std::size_t first_letter, end_letter;
  CellSeeds leavers;
  std::vector<Letter> letters{};
  Batch batch{};
};

}  // namespace

Marched march(Job& job, const Problem& problem, const CellSeeds& seeds, double cell_size, std::int64_t max_cells) {
  const Box& bounds = problem.bounds;
  const BlockGrid grid(bounds, block_size(problem, cell_size));
  const double resolution = norm1(bounds.low - Box::around(bounds.low, bounds.high, 0).low);
  Visitors visitors(job, problem, std::max(std::min(2 * cell_size, bounds.size() / 64), 0x1p16 * resolution));
  std::map<BlockKey, BoxTree> trees;
  Marched result;
  std::vector<Letter> letters;
  std::vector<Visit> previous;  // holds the seeds that the letters point to
  address(grid, seeds, nullptr, letters);
  while (!letters.empty()) {
    std::stable_sort(letters.begin(), letters.end(), [](const Letter& a, const Letter& b) { return a.to < b.to; });
    std::vector<Visit> visits;
    for (std::size_t at = 0; at < letters.size(); ++at) {
      const BlockKey& key = letters[at].to;
      if (visits.empty() || visits.back().key != key)
        visits.push_back({key, &trees[key], at, at, CellSeeds(problem.whole)});
      ++visits.back().end_letter;
    }
    visitors.start_round();
    for_each_task_with(
        job, visits.size(), [&]() -> BlockVisitor& { return visitors.take(); },
        [&](BlockVisitor& visitor, std::size_t task) {
          Visit& visit = visits[task];
          if (visit.tree->nodes.empty()) visit.tree->nodes.push_back({grid.box(visit.key)});
          CellSeeds arrived(problem.whole);
          for (std::size_t at = visit.first_letter; at < visit.end_letter; ++at)
            arrived.add(*letters[at].seeds, letters[at].index);
          visitor.visit(*visit.tree, arrived);
          visit.batch = visitor.batch();
          visit.leavers = visitor.leavers();
          address(grid, visit.leavers, &visit.key, visit.letters);
          if ((job.progress += std::int64_t(visit.batch.vertices.size())) > max_cells) throw TooManyCells();
        });
    letters.clear();
    for (Visit& visit : visits) {
      letters.insert(letters.end(), visit.letters.begin(), visit.letters.end());
      if (!visit.batch.vertices.empty()) result.batches.push_back(std::move(visit.batch));
    }
    previous = std::move(visits);
  }
  return result;
}

}  // namespace o2m
