#include "cpu/exact/march/seeds.h"

namespace o2m {
namespace {

class Locator {
 public:
  Locator(const Job& job, const BoxedNet& boxed) : boxed_(boxed), evaluator_(boxed), lister_(job, boxed) {}

  void add_crossing(const Segment& segment, CellSeeds& seeds) {
    const Net& whole = boxed_.whole;
    const Vec3 step = segment.to - segment.from;
    double near = 0, far = 1, near_value = evaluator_.evaluate(segment.from);
    start_.resize(whole.nodes());
    for (int node = 0; node < whole.nodes(); ++node) start_[node] = evaluator_.value(node);
    double far_value = evaluator_.evaluate(segment.to);
    for (int node = 0; node < whole.nodes(); ++node) start_[node] -= evaluator_.value(node);

    // Aim just outside the surface: inside, the field may be zero all over.
    const double target = 1e-8 * std::max(near_value, far_value);
    near_value -= target;
    far_value -= target;
    if (!(target > 0) || (near_value > 0) == (far_value > 0)) return;
    Point point;
    bool converged = false;
    // The secant through the last two points is exact once both are in the root's cell.
    double fraction = near_value / (near_value - far_value);
    double last = fraction < 0.5 ? near : far, last_value = fraction < 0.5 ? near_value : far_value;
    for (int turn = 0; turn < 100 && !converged; ++turn) {
      point = segment.from + fraction * step;
      const double value = evaluator_.evaluate(point) - target;
      converged = std::abs(value) <= 0.9 * target;
      ((value > 0) == (near_value > 0) ? near : far) = fraction;
      const double secant = fraction - value * (fraction - last) / (value - last_value);
      last = fraction;
      last_value = value;
      fraction = near < secant && secant < far && (turn < 6 || turn % 3) ? secant : (near + far) / 2;
    }

    const Box region = Box::around(point, point, 1e-5 * norm1(step)).clipped_to(boxed_.bounds);
    if (!region.has_volume()) return;
    if (!converged || is_on_crease()) return lister_.add_surface_cells(whole, region, seeds);
    Word* state = seeds.add({}, region);
    evaluator_.state(state);
    seeds.seeds.back().hash = hash_of(whole, state);
  }

 private:
  bool is_on_crease() const {
    for (int node = kInputs; node < boxed_.whole.field(); ++node) {
      const double distance = std::abs(evaluator_.value(node)), change = std::abs(start_[node]);
      if (distance < 1e-6 * change + 1e-13 && distance + change > 0 && boxed_.whole.is_unit(node)) return true;
    }
    return false;
  }

  const BoxedNet& boxed_;
  Evaluator evaluator_;
  CellLister lister_;
  std::vector<double> start_;  // each node's z at the start, and then its change along the segment
};

}  // namespace

void CellLister::add_surface_cells(const Net& source, const Box& box, CellSeeds& seeds) {
  if (!patch_.prepare(source, box, folder_, nullptr)) return;
  struct Branch {
    Polyhedron shape;
    std::vector<Word> flips;
    int unit;  // the first that has not cut the shape yet
  };
  std::vector<Branch> branches(1, {{}, std::vector<Word>(patch_.words()), 0});
  branches[0].shape.reset_to_box(patch_.select_fully(branches[0].flips.data()));
  Polyhedron before;
  while (!branches.empty()) {
    job_.check();
    Branch branch = std::move(branches.back());
    branches.pop_back();
    const Word* flips = branch.flips.data();
    const CellPlanes cell = patch_.select_fully(flips);
    for (int unit = branch.unit; unit < patch_.units() && !branch.shape.tips().empty(); ++unit) {
      before = branch.shape;
      const bool split = branch.shape.cut(cell, unit, exact_);
      if (test_bit(flips, unit) || !(split || branch.shape.tips().empty())) continue;
      branches.push_back({before, branch.flips, unit});
      flip_bit(branches.back().flips.data(), unit);
    }
    if (branch.shape.cut(cell, patch_.units(), exact_)) patch_.to_state(flips, seeds.add(patch_.hash_of(flips), box));
  }
}

CellSeeds locate(Job& job, const BoxedNet& boxed, const std::vector<Segment>& segments) {
  constexpr std::size_t kPerTask = 16;
  std::vector<CellSeeds> found((segments.size() + kPerTask - 1) / kPerTask, CellSeeds(boxed.whole));
  for_each_task_with(
      job, found.size(), [&] { return Locator(job, boxed); },
      [&](Locator& locator, std::size_t task) {
        for (std::size_t at = task * kPerTask; at < std::min(segments.size(), (task + 1) * kPerTask); ++at)
          locator.add_crossing(segments[at], found[task]);
      });
  CellSeeds all(boxed.whole);
  for (const CellSeeds& some : found) all.add_all(some);
  return all;
}

}  // namespace o2m
