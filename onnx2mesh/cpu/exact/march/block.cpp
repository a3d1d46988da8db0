#include "cpu/exact/march/block.h"

namespace o2m {
namespace {

// Smaller leaves make each cell cheaper, but cost more folding, which grows with the weights.
int most_leaf_units(const Net& whole) { return int(80 + 0.16 * std::sqrt(double(whole.weights.size()))); }

}  // namespace

BlockVisitor::BlockVisitor(const BoxedNet& boxed, const Job& job, double smallest)
    : boxed_(boxed),
      job_(job),
      smallest_(smallest),
      guesser_(boxed),
      folder_(boxed),
      exact_(boxed.whole),
      patch_(boxed),
      frozen_check_(boxed.loops),
      flood_(boxed, patch_, exact_, frozen_check_, job),
      seeds_(boxed.whole),
      leavers_(boxed.whole) {}

void BlockVisitor::visit(BoxTree& tree, const CellSeeds& seeds) {
  tree_ = &tree;
  batch_.clear();
  leavers_.clear();
  seeds_.clear();
  for (std::size_t index = 0; index < seeds.size(); ++index)
    if (offer(0, seeds.seeds[index], -1)) seeds_.add(seeds, index);
  if (node(0).has_work) drain(0);
}

// Queues the seed wherever it may be new. If there is such a place, the caller must add it to `seeds_`.
bool BlockVisitor::offer(int index, const CellSeeds::Seed& seed, int sender) {
  BoxTree::Node& here = node(index);
  if (index == sender || !here.box.overlaps(seed.region)) return false;
  bool taken = false;
  if (here.children) {
    for (int child = 0; child < 2; ++child) taken |= offer(here.children + child, seed, sender);
  } else if (!std::binary_search(here.border.begin(), here.border.end(), seed.hash, precedes)) {
    here.waiting.push_back(int(seeds_.size()));
    taken = true;
  }
  here.has_work |= taken;
  return taken;
}

void BlockVisitor::split(int index) {
  const std::vector<int> waiting = std::exchange(node(index).waiting, {});
  node(index).children = int(tree_->nodes.size());
  for (const Box& half : node(index).box.halves()) {
    BoxTree::Node child = {half, node(index).splits > 1 ? node(index).splits - 1 : -1};
    for (const int seed : waiting)
      if (half.overlaps(seeds_.seeds[seed].region)) child.waiting.push_back(seed);
    child.has_work = !child.waiting.empty();
    tree_->nodes.push_back(std::move(child));
  }
}

void BlockVisitor::drain(int index) {
  job_.check();
  if (node(index).splits <= 0) guesser_.guess(node(index).box, guess_);
  if (node(index).splits < 0) {
    // Three splits halve the units. Where many planes share a line nothing does, hence `smallest_`.
    const double excess = double(guess_.count()) / most_leaf_units(boxed_.whole);
    node(index).splits =
        excess > 1 && node(index).box.size() > smallest_ ? std::min(int(3 * std::log2(excess) + 1.5), 3) : 0;
  }
  if (node(index).splits == 0) {
    march_leaf(index);
  } else {
    if (!node(index).children) split(index);
    const int lower = node(index).children, upper = lower + 1;
    while (node(lower).has_work || node(upper).has_work) drain(node(lower).has_work ? lower : upper);
  }
  node(index).has_work = false;
}

// False, with more units kept in `guess_`, if a frozen unit turns out to change sign.
bool BlockVisitor::try_guess(const Box& box, const std::vector<int>& waiting) {
  const bool may_hold_surface = patch_.prepare(boxed_.whole, box, folder_, &guess_);
  flood_.start();
  if (!may_hold_surface) return true;
  flips_.resize(patch_.words());
  for (const int seed : waiting) {
    const ZobristHash hash = seeds_.seeds[seed].hash;
    if (flood_.has(hash)) continue;
    patch_.to_flips(seeds_.state(seed), flips_.data());
    // Another hash means that the cell differs in a unit that keeps its sign here, so it lies elsewhere.
    if (patch_.hash_of(flips_.data()) == hash) flood_.spread_from(flips_.data());
  }
  return frozen_check_.confirm(folder_, patch_.normal(), guess_);
}

void BlockVisitor::march_leaf(int index) {
  BoxTree::Node& leaf = node(index);
  const std::vector<int> waiting = std::exchange(leaf.waiting, {});
  for (const int seed : waiting) guess_.include(seeds_.state(seed));
  while (!try_guess(leaf.box, waiting)) continue;
  flood_.finish(batch_);

  leaf.border.reserve(leaf.border.size() + flood_.exits().size());
  for (const Flood::Exit& exit : flood_.exits()) {
    const CellSeeds::Seed seed = {flood_.hash(exit.piece), exit.region};
    leaf.border.push_back(seed.hash);
    if (!exit.leads) continue;
    if (offer(0, seed, index)) patch_.to_state(flood_.flips(exit.piece), seeds_.add(seed.hash, seed.region));
    if (!node(0).box.surrounds(seed.region))
      patch_.to_state(flood_.flips(exit.piece), leavers_.add(seed.hash, seed.region));
  }
  std::sort(leaf.border.begin(), leaf.border.end(), precedes);
}

}  // namespace o2m
