// One thread's visit to one block. A block is split where cells are dense, and each leaf is marched
// with a small network that keeps only the units which the surface is likely to cross there.
#pragma once

#include "cpu/exact/march/flood.h"
#include "cpu/exact/march/seeds.h"

namespace o2m {

// What a block remembers between visits. Only the boxes that the surface reaches are ever made.
struct BoxTree {
  struct Node {
    Box box;
    int splits = -1;  // how often it is still to be halved; negative until that is known
    int children = 0;
    bool has_work = false;
    std::vector<ZobristHash> border{};  // sorted: the marched cells that reach beyond a leaf
    std::vector<int> waiting{};         // seeds
  };

  std::vector<Node> nodes;
};

class BlockVisitor {
 public:
  // No leaf is made smaller than `smallest`.
  BlockVisitor(const BoxedNet& boxed, const Job& job, double smallest);

  // Marches all that can be reached from the seeds inside the tree's box.
  void visit(BoxTree& tree, const CellSeeds& seeds);

  const Batch& batch() const { return batch_; }
  // Cells that go on into other blocks.
  const CellSeeds& leavers() const { return leavers_; }

 private:
  BoxTree::Node& node(int index) { return tree_->nodes[index]; }
  bool offer(int index, const CellSeeds::Seed& seed, int sender);
  void drain(int index);
  void split(int index);
  void march_leaf(int index);
  bool try_guess(const Box& box, const std::vector<int>& waiting);

  const BoxedNet& boxed_;
  const Job& job_;
  const double smallest_;
  Guesser guesser_;
  Guess guess_;
  Folder folder_;
  Exact exact_;
  Patch patch_;
  FrozenCheck frozen_check_;
  Flood flood_;
  std::vector<Word> flips_;
  BoxTree* tree_ = nullptr;
  CellSeeds seeds_, leavers_;
  Batch batch_;
};

}  // namespace o2m
