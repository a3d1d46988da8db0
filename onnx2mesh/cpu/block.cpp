#include "block.h"

namespace o2m {
namespace {

// Smaller leaves make cells cheaper, but cost more folding and split more polygons.
const int kLeafUnits = getenv("LEAF") ? atoi(getenv("LEAF")) : 57;
// Where many planes share a line, splitting never gets below that.
constexpr int kMostStalls = 6;
constexpr std::size_t kMostDepth = 30;

Box box_of(const Segment& segment) { return Box::around(segment.from, segment.to, 0); }

}  // namespace

BlockVisitor::BlockVisitor(const Problem& problem, const Job& job, int unit_limit)
    : job_(job),
      unit_limit_(unit_limit),
      folder_(problem.loops),
      exact_(problem.whole),
      patch_(problem),
      vicinity_(problem),
      flood_(problem, patch_, exact_, job),
      whole_(problem.whole),
      cells_(problem.whole),
      leavers_(problem.whole) {}

void BlockVisitor::visit(BoxTree& tree, const CellSeeds& cells, const std::vector<Segment>& segments) {
  tree_ = &tree;
  segments_ = &segments;
  batch_.clear();
  leavers_.clear();
  cells_.clear();
  Node& root = tree.nodes[0];
  for (std::size_t index = 0; index < cells.size(); ++index)
    if (offer(root, cells.seeds[index], int(cells_.size()), nullptr)) cells_.add(cells, index);
  for (std::size_t index = 0; index < segments.size(); ++index) root.segments.push_back(int(index));
  if (root.has_work || !segments.empty()) drain(root, whole_, 0);
}

// Queues the seed wherever it may be new. True if there is such a place.
bool BlockVisitor::offer(Node& node, const CellSeeds::Seed& seed, int index, const Node* sender) {
  if (&node == sender || node.kind == BoxTree::Kind::kEmpty || !node.box.overlaps(seed.region)) return false;
  bool taken = false;
  if (node.kind == BoxTree::Kind::kSplit) {
    for (int child = 0; child < 2; ++child) taken |= offer(tree_->nodes[node.children + child], seed, index, sender);
  } else if (!std::binary_search(node.border.begin(), node.border.end(), seed.name, precedes)) {
    node.cells.push_back(index);
    taken = true;
  }
  node.has_work |= taken;
  return taken;
}

// Decides what a new node is, once the folder has tried to bound it, and hands its seeds on.
void BlockVisitor::classify(Node& node, bool bounded, std::size_t depth) {
  const int units = bounded ? folder_.units() : Folder::kNoLimit;
  const bool fell = !bounded || node.units == 0 || units < node.units * 0.9;
  node.stalled = fell ? 0 : node.stalled + 1;
  if (fell) node.units = units;
  node.folds = bounded;
  const std::array<Box, 2> halves = node.box.halves();
  if (bounded && !folder_.may_hold_surface()) {
    node.kind = BoxTree::Kind::kEmpty;
  } else if (units <= kLeafUnits || node.stalled >= kMostStalls || depth >= kMostDepth || !halves[0].has_volume() ||
             !halves[1].has_volume()) {
    node.kind = BoxTree::Kind::kLeaf;
    return;
  } else {
    node.kind = BoxTree::Kind::kSplit;
    node.children = int(tree_->nodes.size());
    for (const Box& half : halves) {
      Node& child = tree_->nodes.emplace_back(Node{half});
      child.units = node.units;
      child.stalled = node.stalled;
      for (const int index : node.cells)
        if (half.overlaps(cells_.seeds[index].region)) child.cells.push_back(index);
      for (const int index : node.segments)
        if (half.overlaps(box_of((*segments_)[index]))) child.segments.push_back(index);
      child.has_work = !child.cells.empty() || !child.segments.empty();
    }
  }
  release(node.cells);
  release(node.segments);
}

void BlockVisitor::drain(Node& node, const Net& source, std::size_t depth) {
  job_.check();
  // A box that would need too many units is skipped, unless such boxes never seem to shrink.
  const int limit = depth < 12 ? unit_limit_ : Folder::kNoLimit;
  if (node.kind == BoxTree::Kind::kUnseen)
    classify(node, folder_.bound(source, node.box, Basis::kTight, limit), depth);
  else if (node.folds)
    folder_.bound(source, node.box, Basis::kTight, limit);

  if (node.kind != BoxTree::Kind::kEmpty) {
    while (nets_.size() <= depth) nets_.emplace_back();
    if (node.folds) folder_.build(source, nets_[depth]);
    const Net& net = node.folds ? nets_[depth] : source;
    if (node.kind == BoxTree::Kind::kLeaf) {
      march_leaf(node, net);
    } else {
      Node &lower = tree_->nodes[node.children], &upper = tree_->nodes[node.children + 1];
      while (lower.has_work || upper.has_work) drain(lower.has_work ? lower : upper, net, depth + 1);
    }
  }
  node.has_work = false;
}

void BlockVisitor::start_from_cell(const CellSeeds& seeds, std::size_t index) {
  if (flood_.has(seeds.seeds[index].name)) return;
  patch_.to_flips(seeds.state(index), flips_.data());
  // Another name means that the cell differs in a unit that keeps its sign here, so it lies elsewhere.
  if (patch_.name_of(flips_.data()) == seeds.seeds[index].name) flood_.spread_from(flips_.data());
}

void BlockVisitor::start_from_segment(const Segment& segment) {
  Point point;
  if (!patch_.find_crossing(segment, point, flips_.data()) || flood_.spread_from(flips_.data())) return;
  const Box box = vicinity(point, patch_.box());
  if (!box.has_volume() || !vicinity_.prepare(patch_.net(), box, folder_)) return;
  CellSeeds nearby(whole_);
  add_surface_cells(vicinity_, exact_, job_, nearby);
  for (std::size_t index = 0; index < nearby.size(); ++index) start_from_cell(nearby, index);
}

void BlockVisitor::march_leaf(Node& node, const Net& source) {
  const std::vector<int> cells = std::exchange(node.cells, {}), segments = std::exchange(node.segments, {});
  if (!patch_.prepare(source, node.box, folder_)) {
    node.kind = BoxTree::Kind::kEmpty;
    return;
  }
  flips_.resize(patch_.words());
  flood_.start();
  for (const int index : cells) start_from_cell(cells_, index);
  for (const int index : segments) start_from_segment((*segments_)[index]);
  flood_.finish(batch_);

  Node& root = tree_->nodes[0];
  node.border.reserve(node.border.size() + flood_.exits().size());
  for (const Flood::Exit& exit : flood_.exits()) {
    const CellSeeds::Seed seed = {flood_.name(exit.piece), exit.region};
    if (node.border.empty() || !(node.border.back() == seed.name)) node.border.push_back(seed.name);
    if (offer(root, seed, int(cells_.size()), &node))
      patch_.to_state(flood_.flips(exit.piece), cells_.add(seed.name, seed.region));
    if (!root.box.surrounds(seed.region)) patch_.to_state(flood_.flips(exit.piece), leavers_.add(seed.name, seed.region));
  }
  std::sort(node.border.begin(), node.border.end(), precedes);
}

}  // namespace o2m
