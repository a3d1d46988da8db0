#include "cpu/exact/march/march.h"

#include <deque>
#include <map>

#include "cpu/exact/march/block.h"
#include "cpu/exact/march/block_grid.h"

namespace o2m {
namespace {

// The visitors of finished rounds, whose buffers are warm.
class Visitors {
 public:
  Visitors(const Job& job, const BoxedNet& boxed, double smallest) {
    for (int thread = 0; thread < job.threads; ++thread) visitors_.emplace_back(boxed, job, smallest);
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

Marched march(Job& job, const BoxedNet& boxed, const CellSeeds& seeds, double cell_size, std::int64_t max_cells) {
  const BlockGrid grid(boxed.bounds, cells_across_block(boxed.whole) * cell_size);
  Visitors visitors(job, boxed, smallest_leaf(boxed.bounds, cell_size));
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
        visits.push_back({key, &trees[key], at, at, CellSeeds(boxed.whole)});
      ++visits.back().end_letter;
    }
    visitors.start_round();
    for_each_task_with(
        job, visits.size(), [&]() -> BlockVisitor& { return visitors.take(); },
        [&](BlockVisitor& visitor, std::size_t task) {
          Visit& visit = visits[task];
          if (visit.tree->nodes.empty()) visit.tree->nodes.push_back({grid.box(visit.key)});
          CellSeeds arrived(boxed.whole);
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
