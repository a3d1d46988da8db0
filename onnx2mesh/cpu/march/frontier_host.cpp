#include "cpu/march/frontier_host.h"

#include <numeric>

#include "cpu/predicates/double_double.h"

namespace o2m {
namespace {

// Traces single cells of the whole network in the whole box.
class WholeTracer {
 public:
  explicit WholeTracer(const Problem& problem)
      : center_(problem.bounds.center()), double_double_(problem), exact_(problem.whole) {
    const Net& whole = problem.whole;
    for (int node = kInputs; node < whole.nodes(); ++node)
      if (whole.is_unit(node) || node == whole.field()) ids_.push_back({node, -1, 0});
    const int surface = int(ids_.size()) - 1, stride = surface + 1 + kWalls;
    ids_.resize(stride);
    rows_.resize(kPlaneRows * stride);
    errors_.resize(stride);
    table_ = {rows_.data(), errors_.data(), stride, surface, problem.bounds.size() / 2};
    place_walls(problem.bounds, problem.bounds, whole.nodes(), table_, errors_.data(), ids_.data());
  }

  std::vector<FrontierCorner> trace(const Word* state, int index) {
    const CellPlanes cell = double_double_.recompute({table_, ids_.data(), center_, state});
    const std::vector<int> planes = polygon_planes(cell, scratch_, exact_);
    const auto is_on = [&](int plane) { return ids_[plane].wall < 0 && test_bit(state, ids_[plane].rank); };
    std::vector<FrontierCorner> corners;
    for (std::size_t at = 0; at < planes.size(); ++at) {
      const int in = at ? planes[at - 1] : planes.back(), out = planes[at];
      const Point point = place_corner(cell, in, out, false, exact_).point;
      corners.push_back(
          {{point[0], point[1], point[2]}, index, ids_[in].rank, ids_[out].rank, is_on(in) + 2 * is_on(out)});
    }
    return corners;
  }

 private:
  Point center_;
  DoubleDoublePlanes double_double_;
  Exact exact_;
  Polyhedron scratch_;
  std::vector<PlaneId> ids_;
  std::vector<double> rows_, errors_;
  PlaneTable table_{};
};

template <class StateOf>
std::vector<std::vector<FrontierCorner>> trace_all(Job& job, const Problem& problem, const std::vector<int>& cells,
                                                   const StateOf& state_of) {
  std::vector<std::vector<FrontierCorner>> polygons(cells.size());
  for_each_task_with(
      job, cells.size(), [&] { return WholeTracer(problem); },
      [&](WholeTracer& tracer, std::size_t at) { polygons[at] = tracer.trace(state_of(at), cells[at]); });
  return polygons;
}

}  // namespace

Frontier first_frontier(Job& job, const Problem& problem, const CellSeeds& seeds) {
  std::vector<int> order(seeds.size());
  std::iota(order.begin(), order.end(), 0);
  const auto name_at = [&](int seed) { return seeds.seeds[seed].name; };
  std::sort(order.begin(), order.end(), [&](int a, int b) { return precedes(name_at(a), name_at(b)); });
  order.erase(std::unique(order.begin(), order.end(), [&](int a, int b) { return name_at(a) == name_at(b); }),
              order.end());
  Frontier frontier;
  for (const auto& corners : trace_all(job, problem, order, [&](std::size_t at) { return seeds.state(order[at]); })) {
    if (corners.empty()) continue;
    const int seed = corners[0].cell;
    frontier.cells.push_back({name_at(seed), corners[0].in, corners[0].out});
    frontier.states.insert(frontier.states.end(), seeds.state(seed), seeds.state(seed) + seeds.words);
  }
  return frontier;
}

std::vector<FrontierCorner> trace_exactly(Job& job, const Problem& problem, const std::vector<Word>& states,
                                          const std::vector<int>& cells) {
  const std::size_t words = problem.whole.state.size();
  if (states.size() != words * cells.size()) throw std::invalid_argument("there must be one state for each cell");
  std::vector<FrontierCorner> all;
  for (const auto& corners : trace_all(job, problem, cells, [&](std::size_t at) { return &states[at * words]; })) {
    if (corners.empty()) throw std::logic_error("a cell and its neighbour disagree about their edge");
    all.insert(all.end(), corners.begin(), corners.end());
  }
  return all;
}

void Collector::add(const std::vector<FrontierCell>& cells, const std::vector<FrontierCorner>& corners) {
  int previous = -1;
  for (const FrontierCorner& corner : corners) {
    if (std::exchange(previous, corner.cell) != corner.cell) batch_.sizes.push_back(0);
    ++batch_.sizes.back();
    Name cleared = cells.at(corner.cell).name;
    if (corner.on & 1) cleared = cleared ^ unit_key(corner.in);
    if (corner.on & 2) cleared = cleared ^ unit_key(corner.out);
    const Name name = corner_names_.emplace_back(vertex_name(cleared, corner.in, corner.out));
    if (corner.on) continue;
    Point point = {corner.point[0], corner.point[1], corner.point[2]};
    for (const int plane : {corner.in, corner.out})
      if (const int wall = plane - problem_.whole.nodes(); wall >= 0) point.at(wall >> 1) = problem_.bounds.wall(wall);
    batch_.vertices.push_back({point, name.low});
    vertex_names_.push_back(name);
  }
}

Marched Collector::finish(Job& job) {
  std::size_t slots = 2;
  while (slots < 2 * vertex_names_.size()) slots *= 2;
  std::vector<std::atomic<Index>> table(slots);  // a vertex's index plus one
  for_each_index(job, vertex_names_.size(), [&](std::size_t vertex) {
    std::size_t at = vertex_names_[vertex].high % slots;
    for (Index free = 0; !table[at].compare_exchange_strong(free, Index(vertex + 1)); free = 0) at = (at + 1) % slots;
  });
  batch_.corners.resize(corner_names_.size());
  for_each_index(job, corner_names_.size(), [&](std::size_t corner) {
    std::size_t at = corner_names_[corner].high % slots;
    while (table[at] && !(vertex_names_[table[at] - 1] == corner_names_[corner])) at = (at + 1) % slots;
    if (!table[at]) throw std::logic_error("a corner has no vertex");
    batch_.corners[corner] = table[at] - 1;
  });
  release(vertex_names_);
  release(corner_names_);
  Marched marched;
  marched.batches.push_back(std::exchange(batch_, {}));
  return marched;
}

}  // namespace o2m
