#include "cpu/exact/certify/certify.h"

#include <atomic>
#include <deque>
#include <numeric>

#include "cpu/exact/certify/sieve.h"

namespace o2m {
namespace {

constexpr int kFewUnits = 4;
// The halvings from one fold to the next.
constexpr int kSplits = 3;
// A network with more units than this is too loose to be worth sifting beyond those halvings.
constexpr int kMostUnitsToSiftOn = 80;
constexpr int kTaskDepth = 12;
constexpr int kMostDepth = 90;
// What a fold or a listing costs however small its network is.
constexpr std::int64_t kWorkOfAStep = 2000;

// The boxes are searched in rounds that each spread over all of them. A round ends the search if the work so far is
// more than its share of the budget, times a margin for the luck of the draw.
struct Round {
  std::size_t one_in;
  double margin;
};
constexpr Round kRounds[] = {{64, 2.5}, {16, 1.6}, {4, 1.3}, {1, 2}};

bool can_split(const Box& box, int axis) {
  const std::array<Box, 2> halves = box.halves(axis);
  return halves[0].has_volume() && halves[1].has_volume();
}

// How much the units vary along each axis, for each unit of length.
Point variation(const Net& net, const Box& box) {
  const int stride = net.layers[0].stride;
  Point scores{};
  for (int node = kInputs; node < net.nodes(); ++node) {
    Point spans;
    for (int axis = 0; axis < 3; ++axis) spans[axis] = std::abs(net.weights[axis * stride + node]) * box.extent(axis);
    scores = scores + (1 / (spans[0] + spans[1] + spans[2] + kSmallestBound)) * (spans - Point{});
  }
  for (int axis = 0; axis < 3; ++axis) scores[axis] /= box.extent(axis);
  return scores;
}

// Halves each part along the axis of most variation: creases often run close beside the surface, and flat
// boxes part them from it sooner than cubes. The aspect ratio is kept within bounds.
void halve(std::vector<Part>& parts, const Point& variation) {
  constexpr double kFlattest = 16;
  for (std::size_t at = 0, count = parts.size(); at < count; ++at) {
    const Box box = parts[at].box;
    int axis = 0;
    for (const int other : {1, 2})
      axis = variation[other] * box.extent(other) > variation[axis] * box.extent(axis) ? other : axis;
    if (!(box.extent(axis) * kFlattest > box.size() && can_split(box, axis))) axis = box.longest_axis();
    if (!can_split(box, axis)) continue;
    const std::array<Box, 2> halves = box.halves(axis);
    parts[at].box = halves[0];
    parts.push_back({halves[1], 0, parts[at].origin});
  }
}

struct OverBudget {};

// The work of all threads. Since it only grows, it passes its limit or not whatever their order.
struct Budget {
  void spend(std::int64_t work) {
    if (double(spent += work) > limit) throw OverBudget();
  }

  std::atomic<std::int64_t> spent = 0;
  double limit = HUGE_VAL;
};

class Search {
 public:
  enum Verdict { kEmpty, kFolded, kTooLarge };

  Search(const Job& job, const BoxedNet& boxed, Budget& budget)
      : job_(job), budget_(budget), boxed_(boxed), folder_(boxed), sieve_(boxed), lister_(job, boxed) {}

  Verdict bound(const Net& source, const Box& box, int depth) {
    job_.check();
    count(kWorkOfAStep + std::int64_t(source.weights.size()));
    const bool has_limit = &source == &boxed_.whole && may_give_up(box, depth);
    if (!folder_.bound(source, box, has_limit ? unit_limit() : Folder::kNoLimit)) return kTooLarge;
    return folder_.may_hold_surface() ? kFolded : kEmpty;
  }

  // Halves the box until the whole network can be folded. Failing to is dear, so it is tried at every other depth.
  void start(const Box& box, int depth, bool tries, CellSeeds& found) {
    const Verdict verdict = tries || !may_give_up(box, depth) ? bound(boxed_.whole, box, depth) : kTooLarge;
    if (verdict == kFolded) descend(boxed_.whole, box, depth, Folder::kNoLimit, 0, found);
    if (verdict == kTooLarge)
      for (const Box& half : box.halves()) start(half, depth + 1, !tries, found);
  }

  // At the end of each task.
  void settle() { budget_.spend(std::exchange(unsettled_, 0)); }

 private:
  void count(std::int64_t work) {
    if ((unsettled_ += work) > 1 << 20) settle();
  }

  void list_cells(const Net& net, const Box& box, int units, CellSeeds& found) {
    count(kWorkOfAStep * (1 + std::int64_t(units) * units / 8));
    lister_.add_surface_cells(net, box, found);
  }

  void sift(const Net& net) {
    count(kWorkOfAStep / 4 + std::int64_t(net.weights.size() * finer_.size()) / 8);
    sieve_.sift(finer_);
  }

  struct Level {
    Net net;
    std::vector<Part> parts;
  };

  static bool may_give_up(const Box& box, int depth) {
    return depth < kMostDepth / 2 && can_split(box, box.longest_axis());
  }

  // Beyond this, the folded network would be no cheaper than the whole one.
  int unit_limit() const { return int(1.25 * std::sqrt(double(boxed_.whole.weights.size()))); }

  // Goes on from the box that was just bounded. `stalled` counts the splits since the number of units fell clearly,
  // to `before`.
  void descend(const Net& source, const Box& box, int depth, int before, int stalled, CellSeeds& found) {
    while (int(levels_.size()) <= depth) levels_.emplace_back();
    auto& [net, parts] = levels_[depth];
    folder_.build(source, net);
    find_open_parts(net, box, parts);
    if (parts.empty()) return;
    const int units = net.units();
    const bool fell = units < 0.7 * before;
    stalled = fell ? 0 : stalled + kSplits;
    // Where many planes share a line or a point, splitting stops helping.
    if (units <= kFewUnits || stalled >= 2 + units / 4 || depth >= kMostDepth || !can_split(box, box.longest_axis())) {
      Box all = Box::empty();
      for (const Part& part : parts) all.include(part.box);
      return list_cells(net, all, units, found);
    }
    for (const Part& part : parts) {
      if (part.units <= kFewUnits)
        list_cells(net, part.box, part.units, found);
      else if (bound(net, part.box, depth + kSplits) == kFolded)
        descend(net, part.box, depth + kSplits, fell ? units : before, stalled, found);
    }
  }

  // The eighths of the box that the sieve leaves, each shrunk to what it leaves of them in turn.
  void find_open_parts(const Net& net, const Box& box, std::vector<Part>& parts) {
    const Point rates = variation(net, box);
    parts.assign(1, {box});
    for (int split = 0; split < kSplits; ++split) halve(parts, rates);
    finer_ = parts;
    for (std::size_t at = 0; at < parts.size(); ++at) finer_[at].origin = int(at), parts[at].box = Box::empty();
    // Lanes that would be empty take a halving more for nothing.
    const bool has_room = 2 * int(parts.size()) <= boxed_.loops.group_size;
    if (has_room) halve(finer_, rates);
    sieve_.prepare(net, box);
    sift(net);
    for (int split = has_room; split < kSplits && net.units() <= kMostUnitsToSiftOn; ++split) {
      halve(finer_, rates);
      sift(net);
    }
    for (const Part& part : finer_) {
      parts[part.origin].box.include(part.box);
      parts[part.origin].units += part.units;
    }
    const auto is_gone = [](const Part& part) { return !part.box.has_volume(); };
    parts.erase(std::remove_if(parts.begin(), parts.end(), is_gone), parts.end());
  }

  const Job& job_;
  Budget& budget_;
  std::int64_t unsettled_ = 0;
  const BoxedNet& boxed_;
  Folder folder_;
  Sieve sieve_;
  CellLister lister_;
  std::deque<Level> levels_;  // one for each depth
  std::vector<Part> finer_;
};

CellSeeds search_all(Job& job, const BoxedNet& boxed, double most_work) {
  Budget budget;
  budget.limit = most_work / 8;
  const auto make_search = [&] { return Search(job, boxed, budget); };
  // Breadth first until there are boxes enough to share out; tiny networks are not worth it.
  const int task_depth = boxed.whole.weights.size() < 4000 ? 0 : kTaskDepth;
  std::vector<Box> boxes = {boxed.bounds};
  for (int depth = 0; depth < task_depth; ++depth) {
    std::vector<char> is_open(boxes.size(), true);
    if (depth % 3 == 0)
      for_each_task_with(job, boxes.size(), make_search, [&](Search& search, std::size_t task) {
        is_open[task] = search.bound(boxed.whole, boxes[task], depth) != Search::kEmpty;
        if (!is_open[task]) job.progress += kWholeVolume >> depth;
        search.settle();
      });
    std::vector<Box> halves;
    for (std::size_t task = 0; task < boxes.size(); ++task)
      if (is_open[task])
        for (const Box& half : boxes[task].halves()) halves.push_back(half);
    boxes = std::move(halves);
  }

  std::vector<CellSeeds> found(boxes.size(), CellSeeds(boxed.whole));
  // By multiples of the golden ratio, so that the first of them lie all over the box.
  std::vector<std::size_t> order(boxes.size());
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(),
            [](std::size_t a, std::size_t b) { return a * 0x9E3779B97F4A7C15ULL < b * 0x9E3779B97F4A7C15ULL; });
  const double opening = double(budget.spent);
  std::size_t done = 0;
  for (const auto& [one_in, margin] : kRounds) {
    // A few boxes say nothing of the rest.
    const std::size_t end =
        most_work == HUGE_VAL ? boxes.size() : std::min(boxes.size(), std::max<std::size_t>(boxes.size() / one_in, 16));
    if (end == done) continue;
    budget.limit = opening + most_work * margin * double(end) / double(boxes.size());
    for_each_task_with(job, end - done, make_search, [&](Search& search, std::size_t task) {
      search.start(boxes[order[done + task]], task_depth, true, found[order[done + task]]);
      search.settle();
      job.progress += kWholeVolume >> task_depth;
    });
    done = end;
  }
  CellSeeds all(boxed.whole);
  for (const CellSeeds& some : found) all.add_all(some);
  return all;
}

}  // namespace

CellSeeds certify(Job& job, const BoxedNet& boxed) { return search_all(job, boxed, HUGE_VAL); }

std::optional<CellSeeds> certify_within(Job& job, const BoxedNet& boxed, double budget) {
  try {
    return search_all(job, boxed, budget);
  } catch (const OverBudget&) {
    return std::nullopt;
  }
}

}  // namespace o2m
