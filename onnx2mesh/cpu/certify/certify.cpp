#include "cpu/certify/certify.h"

#include <deque>
#include <optional>

namespace o2m {
namespace {

// "Up", for the lowest-point argument: tilted, because many shapes have level faces.
constexpr Vec3 kUp = {0.4117, 0.5683, 0.7124};
constexpr int kFewUnits = 5;
// With more units than this, the test for monotony hardly ever succeeds.
constexpr int kMostMonotoneUnits = 96;
constexpr int kTaskDepth = 12;
constexpr int kMostDepth = 90;

// A level direction, of about unit size, in which a point can move without leaving the bounds.
std::optional<Vec3> level_direction(const Net& net, const Box& box, const Box& bounds) {
  const int stride = net.layers[0].stride;
  const double* field = net.weights.data() + net.field();
  const Vec3 gradient = {field[0], field[stride], field[2 * stride]};
  Vec3 other = cross(kUp, gradient);
  int walls = 0;
  for (int axis = 0; axis < 3; ++axis) {
    if (box.low[axis] != bounds.low[axis] && box.high[axis] != bounds.high[axis]) continue;
    other = {double(axis == 0), double(axis == 1), double(axis == 2)};
    ++walls;
  }
  const Vec3 direction = cross(other, kUp);
  if (walls > 1 || !(norm1(direction) > 1e-100)) return std::nullopt;
  return (1 / (kPadding * norm1(direction))) * direction;
}

// Whether the field strictly rises, or strictly falls, along the direction in every cell of the box.
bool is_monotone(const Net& net, Vec3 direction, std::vector<double>& scratch) {
  const int nodes = net.nodes(), stride = net.layers[0].stride;
  scratch.assign(3 * nodes, 0);
  double *middle = scratch.data(), *radius = middle + nodes, *size = radius + nodes;
  const double steps[kInputs] = {direction.x, direction.y, direction.z, 0};
  auto layer = net.layers.begin();
  for (int node = 0; node < net.field(); ++node) {
    double low, high, extent = node < 3;
    if (node < kInputs) {
      low = high = steps[node];
    } else {
      const double slack = radius[node] + net.slope_error[node];
      const double least = middle[node] - slack, most = middle[node] + slack;
      low = std::min(net.on[node] * least, net.off[node] * most);
      high = std::max(net.on[node] * most, net.off[node] * least);
      extent = size[node] + slack;
    }
    const double* weights = net.weights.data() + std::size_t(node) * stride;
    while (layer->first <= node) ++layer;
    for (int later = layer->first; later < nodes; ++later) {
      middle[later] += weights[later] * (low + high) / 2;
      radius[later] += std::abs(weights[later]) * ((high - low) / 2 + 0x1p-30 * extent);
      size[later] += std::abs(weights[later]) * extent;
    }
  }
  const int field = net.field();
  return std::abs(middle[field]) > padded(radius[field] + net.slope_error[field]);
}

bool can_split(const Box& box, int axis) {
  const std::array<Box, 2> halves = box.halves(axis);
  return halves[0].has_volume() && halves[1].has_volume();
}

// The axis along which the units vary most: creases often run close beside the surface, and flat
// boxes part them from it sooner than cubes. The aspect ratio is kept within bounds.
int axis_to_split(const Net& net, const Box& box) {
  constexpr double kFlattest = 16;
  const int stride = net.layers[0].stride;
  Point scores{};
  for (int node = kInputs; node < net.nodes(); ++node) {
    Point spans;
    for (int axis = 0; axis < 3; ++axis) spans[axis] = std::abs(net.weights[axis * stride + node]) * box.extent(axis);
    scores = scores + (1 / (spans[0] + spans[1] + spans[2] + kSmallestBound)) * (spans - Point{});
  }
  const int axis = int(std::max_element(scores.begin(), scores.end()) - scores.begin());
  return box.extent(axis) * kFlattest > box.size() && can_split(box, axis) ? axis : box.longest_axis();
}

class Search {
 public:
  Search(const Job& job, const Problem& problem)
      : job_(job), problem_(problem), folder_(problem), lister_(job, problem) {}

  // Bounds a box and returns its folded network, or nothing if no lowest point can lie in it.
  const Net* examine(const Net& source, const Box& box, int depth) {
    job_.check();
    const bool is_whole = &source == &problem_.whole;
    if (!folder_.bound(
            source, box,
            is_whole && depth < kMostDepth / 2 && can_split(box, box.longest_axis()) ? unit_limit() : Folder::kNoLimit))
      return &source;
    if (!folder_.may_hold_surface()) return nullptr;
    while (int(nets_.size()) <= depth) nets_.emplace_back();
    Net& net = nets_[depth];
    folder_.build(source, net);
    const std::optional<Vec3> direction = level_direction(net, box, problem_.bounds);
    return direction && net.units() <= kMostMonotoneUnits && is_monotone(net, *direction, scratch_) ? nullptr : &net;
  }

  // `stalled` counts the splits since the number of units fell clearly, to `before`.
  void descend(const Net& source, const Box& box, int depth, int before, int stalled, CellSeeds& found) {
    const Net* net = examine(source, box, depth);
    if (!net) return;
    const int units = net->units();
    const bool fell = units < 0.7 * before;
    stalled = fell ? 0 : stalled + 1;
    const std::array<Box, 2> halves = box.halves(net == &source ? box.longest_axis() : axis_to_split(*net, box));
    // Where many planes share a line or a point, splitting stops helping.
    const bool splits = net == &source || (units > kFewUnits && stalled < 2 + units / 4 && depth < kMostDepth);
    if (splits && can_split(box, box.longest_axis())) {
      for (const Box& half : halves) descend(*net, half, depth + 1, fell ? units : before, stalled, found);
    } else {
      lister_.add_surface_cells(*net, box, found);
    }
  }

 private:
  // Beyond this, the folded network would be no cheaper than the whole one.
  int unit_limit() const { return std::max(64, int(std::sqrt(double(problem_.whole.weights.size())))); }

  const Job& job_;
  const Problem& problem_;
  Folder folder_;
  CellLister lister_;
  std::deque<Net> nets_;  // one for each depth
  std::vector<double> scratch_;
};

}  // namespace

CellSeeds certify(Job& job, const Problem& problem) {
  const auto make_search = [&] { return Search(job, problem); };
  // Breadth first until there are boxes enough to share out; tiny networks are not worth it.
  const int task_depth = problem.whole.weights.size() < 4000 ? 0 : kTaskDepth;
  std::vector<Box> boxes = {problem.bounds};
  for (int depth = 0; depth < task_depth; ++depth) {
    std::vector<char> is_open(boxes.size(), true);
    if (depth % 3 == 0)
      for_each_task_with(job, boxes.size(), make_search, [&](Search& search, std::size_t task) {
        is_open[task] = search.examine(problem.whole, boxes[task], depth) != nullptr;
        if (!is_open[task]) job.progress += kWholeVolume >> depth;
      });
    std::vector<Box> halves;
    for (std::size_t task = 0; task < boxes.size(); ++task)
      if (is_open[task])
        for (const Box& half : boxes[task].halves()) halves.push_back(half);
    boxes = std::move(halves);
  }

  std::vector<CellSeeds> found(boxes.size(), CellSeeds(problem.whole));
  for_each_task_with(job, boxes.size(), make_search, [&](Search& search, std::size_t task) {
    search.descend(problem.whole, boxes[task], task_depth, Folder::kNoLimit, 0, found[task]);
    job.progress += kWholeVolume >> task_depth;
  });
  CellSeeds all(problem.whole);
  for (const CellSeeds& some : found) all.add_all(some);
  return all;
}

}  // namespace o2m
