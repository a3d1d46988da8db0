#include "march.h"

#include <condition_variable>
#include <map>
#include <set>

#include "block.h"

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

// Folding a block from the whole network costs about weights * units, so few large blocks are
// cheap; but the folds inside a block grow with its units. This balances the two.
int block_units(const Net& whole) {
  static const double f = getenv("BLOCK") ? atof(getenv("BLOCK")) : 0.3;
  static const int lo = getenv("BLO") ? atoi(getenv("BLO")) : 100;
  return std::max(lo, int(f * std::sqrt(double(whole.weights.size()))));
}

// The size at which a typical block has `block_units`, judged at a few of the seeds.
double choose_block_size(Job& job, const Problem& problem, const std::vector<Point>& seeds) {
  constexpr std::size_t kProbes = 5;
  const Box& bounds = problem.bounds;
  Box span = {seeds[0], seeds[0]};
  for (const Point& seed : seeds)
    for (int axis = 0; axis < 3; ++axis) {
      span.low[axis] = std::min(span.low[axis], seed[axis]);
      span.high[axis] = std::max(span.high[axis], seed[axis]);
    }
  // Enough blocks to keep many threads busy, unless there is next to nothing to do.
  const double largest = problem.whole.units() < 64 ? bounds.size() : std::max(span.size() / 6, bounds.size() / 64);
  const Box reach = Box::around(bounds.low, bounds.high, 0);
  const double smallest = std::max(bounds.size() / 4096, 0x1p20 * norm1(bounds.low - reach.low));

  std::array<double, kProbes> sizes;
  for_each_task(job, kProbes, [&](std::size_t probe) {
    const Point& seed = seeds[(2 * probe + 1) * seeds.size() / (2 * kProbes)];
    Folder folder(problem.loops);
    const int target = block_units(problem.whole);
    double size = largest;
    while (size > smallest && !folder.bound(problem.whole, Box::around(seed, seed, size / 2), Basis::kTight, target))
      size *= 0.8;
    sizes[probe] = size;
  });
  std::sort(sizes.begin(), sizes.end());
  return sizes[kProbes / 2];
}

struct Mail {
  explicit Mail(const Net& whole) : cells(whole) {}
  CellSeeds cells;
  std::vector<Segment> segments;
};

class Scheduler {
 public:
  Scheduler(Job& job, const Problem& problem, const BlockGrid& grid, std::int64_t max_cells)
      : job_(job), problem_(problem), grid_(grid), max_cells_(max_cells) {}

  Marched run(const std::vector<Segment>& segments, const CellSeeds& cells) {
    std::map<BlockKey, Mail> mail = address(cells, nullptr);
    for (const Segment& segment : segments)
      grid_.for_each_block(Box::around(segment.from, segment.to, 0), [&](const BlockKey& key) {
        mail.try_emplace(key, problem_.whole).first->second.segments.push_back(segment);
      });
    post(mail);
    run_workers(job_, job_.threads, [&] { work(); });
    return std::move(result_);
  }

 private:
  struct Block {
    BoxTree tree;
    std::vector<Mail> mail;
    bool busy = false;
  };

  std::map<BlockKey, Mail> address(const CellSeeds& cells, const BlockKey* sender) const {
    std::map<BlockKey, Mail> mail;
    for (std::size_t index = 0; index < cells.size(); ++index)
      grid_.for_each_block(cells.seeds[index].region, [&](const BlockKey& key) {
        if (!sender || key != *sender) mail.try_emplace(key, problem_.whole).first->second.cells.add(cells, index);
      });
    return mail;
  }

  // The caller holds the lock; only pointers move under it.
  void post(std::map<BlockKey, Mail>& mail) {
    for (auto& [key, letter] : mail) {
      Block& block = blocks_[key];
      block.mail.push_back(std::move(letter));
      if (!block.busy) ready_.insert(key);
    }
  }

  void work() {
    BlockVisitor visitor(problem_, job_, 3 * block_units(problem_.whole));
    std::unique_lock lock(mutex_);
    while (!ready_.empty() || working_ > 0) {
      job_.check();
      if (ready_.empty()) {
        changed_.wait_for(lock, std::chrono::milliseconds(20));
        continue;
      }
      const BlockKey key = ready_.extract(ready_.begin()).value();
      Block& block = blocks_[key];
      std::vector<Mail> mail = std::exchange(block.mail, {});
      block.busy = true;
      ++working_;
      lock.unlock();

      for (std::size_t letter = 1; letter < mail.size(); ++letter) mail[0].cells.add_all(mail[letter].cells);
      if (block.tree.nodes.empty()) block.tree.nodes.push_back({grid_.box(key)});
      visitor.visit(block.tree, mail[0].cells, mail[0].segments);
      release(mail);
      Batch batch = visitor.batch();
      if ((job_.progress += std::int64_t(batch.vertices.size())) > max_cells_) throw TooManyCells();
      std::map<BlockKey, Mail> outgoing = address(visitor.leavers(), &key);

      lock.lock();
      if (!batch.vertices.empty()) result_.batches.push_back(std::move(batch));
      block.busy = false;
      if (!block.mail.empty()) ready_.insert(key);
      post(outgoing);
      --working_;
      changed_.notify_all();
    }
    result_.undecided += visitor.undecided();
  }

  Job& job_;
  const Problem& problem_;
  const BlockGrid& grid_;
  const std::int64_t max_cells_;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::map<BlockKey, Block> blocks_;
  std::set<BlockKey> ready_;  // lowest first, so that mail to finished blocks does not pile up
  int working_ = 0;
  Marched result_;
};

}  // namespace

Marched march(Job& job, const Problem& problem, const std::vector<Segment>& segments, const CellSeeds& cells,
              std::int64_t max_cells) {
  std::vector<Point> points;
  for (const Segment& segment : segments) points.push_back(segment.from);
  for (const CellSeeds::Seed& seed : cells.seeds) points.push_back(seed.region.center());
  if (points.empty()) return {};
  const BlockGrid grid(problem.bounds, choose_block_size(job, problem, points));
  return Scheduler(job, problem, grid, max_cells).run(segments, cells);
}

}  // namespace o2m
