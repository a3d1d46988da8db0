// One thread's visit to one block: a tree of ever smaller boxes, each with its network folded from
// its parent's, whose leaves are marched. Only the boxes that the surface reaches are ever made.
#pragma once

#include <deque>

#include "flood.h"
#include "seeds.h"

namespace o2m {

// What a block remembers between visits. Its shape depends on the network alone, not on the seeds.
struct BoxTree {
  enum class Kind { kUnseen, kSplit, kLeaf, kEmpty };
  struct Node {
    Box box;
    Kind kind = Kind::kUnseen;
    bool has_work = false;
    bool folds = false;  // whether its children start from its own folded network
    int units = 0;
    int stalled = 0;  // splits since the number of units last fell
    int children = 0;
    std::vector<Name> border{};  // sorted: the marched cells that reach beyond a leaf
    std::vector<int> cells{}, segments{};
  };

  std::deque<Node> nodes;
};

class BlockVisitor {
 public:
  BlockVisitor(const Problem& problem, const Job& job, int unit_limit);

  // Marches all that can be reached from the seeds inside the tree's box.
  void visit(BoxTree& tree, const CellSeeds& cells, const std::vector<Segment>& segments);

  const Batch& batch() const { return batch_; }
  // Cells that go on into other blocks.
  const CellSeeds& leavers() const { return leavers_; }
  std::int64_t undecided() const { return flood_.undecided(); }

 private:
  using Node = BoxTree::Node;

  bool offer(Node& node, const CellSeeds::Seed& seed, int index, const Node* sender);
  void drain(Node& node, const Net& source, std::size_t depth);
  void classify(Node& node, bool bounded, std::size_t depth);
  void march_leaf(Node& node, const Net& source);
  void start_from_cell(const CellSeeds& seeds, std::size_t index);
  void start_from_segment(const Segment& segment);

  const Job& job_;
  const int unit_limit_;
  Folder folder_;
  Exact exact_;
  Patch patch_, vicinity_;
  Flood flood_;
  std::deque<Net> nets_;  // one for each depth
  std::vector<Word> flips_;
  const Net& whole_;
  BoxTree* tree_ = nullptr;
  const std::vector<Segment>* segments_ = nullptr;
  CellSeeds cells_, leavers_;
  Batch batch_;
};

}  // namespace o2m
