#include "cpu/sampling/refine/tetrahedra.h"

#include <stdexcept>

namespace o2m {
namespace {

// Before an edge is halved, a tetrahedron on it is halved too if its own longest edge is longer by this factor. A
// well-shaped one may wait longer, which spares a sixth of the vertices. A flat one may not, or it would flatten
// without end.
constexpr double kLeeway = 1.05, kLeewayIfWellShaped = 1.7;
// Six times the volume over the cube of the longest edge. On the first grid that is 0.19.
constexpr double kWellShaped = 0.08;

// Of a cube: how far the first grid's planes are shifted. Hand-made shapes have their faces at round numbers.
constexpr double kUnevenness = 0.03;

// A cube has a tetrahedron for each order in which a path can take the three axes. The last three orders are odd.
constexpr int kOrders[6][3] = {{0, 1, 2}, {1, 2, 0}, {2, 0, 1}, {0, 2, 1}, {1, 0, 2}, {2, 1, 0}};
// For each corner, a bit for each edge that does not end there.
constexpr unsigned kEdgesWithout[4] = {0b111000, 0b100110, 0b010101, 0b001011};

// Into how many tetrahedra one is divided, if it takes the edges that have a bit in this order.
Index count_parts(const int* order, unsigned edges) {
  if (!edges) return 1;
  while (!(edges >> *order & 1)) ++order;
  return count_parts(order, edges & kEdgesWithout[kEdgeCorners[*order][0]]) +
         count_parts(order, edges & kEdgesWithout[kEdgeCorners[*order][1]]);
}

}  // namespace

Tetrahedra::Tetrahedra(const Box& bounds, double cube_side) : box(bounds) {
  // Memory that is not touched costs nothing, and copying does.
  cells_.reserve(1 << 21), spans_.reserve(1 << 21), node_of_.reserve(1 << 21), nodes_.reserve(1 << 22);
  Index cubes[3];
  for (int axis = 0; axis < 3; ++axis) {
    cubes[axis] = std::max<Index>(1, Index(box.extent(axis) / cube_side + 0.5));
    for (Index tick = 0; tick < cubes[axis]; ++tick)
      ticks_[axis].push_back(box.low[axis] + box.extent(axis) / cubes[axis] *
                                                 (tick + (tick ? kUnevenness * std::sin(2.39996 * tick + axis) : 0)));
    ticks_[axis].push_back(box.high[axis]);
  }
  for (const double x : ticks_[0])
    for (const double y : ticks_[1])
      for (const double z : ticks_[2]) {
        parents.push_back({Index(points.size()), Index(points.size())});
        points.push_back({x, y, z});
      }
  const Index strides[3] = {(cubes[1] + 1) * (cubes[2] + 1), cubes[2] + 1, 1},
              count = 6 * cubes[0] * cubes[1] * cubes[2];
  cells_.resize(count), spans_.resize(count), node_of_.resize(count), nodes_.resize(count);
  cube_of_.resize(count), cells_in_.resize(count / 6);
  for (Index cell = 0; cell < count; ++cell) {
    const Index cube = cube_of_[cell] = cell / 6;
    cells_in_[cube].push_back(cell);
    Tetrahedron corners = {cube / cubes[2] / cubes[1] * strides[0] + cube / cubes[2] % cubes[1] * strides[1] +
                           cube % cubes[2]};
    for (int step = 0; step < 3; ++step) corners[step + 1] = corners[step] + strides[kOrders[cell % 6][step]];
    if (cell % 6 >= 3) std::swap(corners[0], corners[1]);
    set(cell, corners, cell);
  }
}

Edge Tetrahedra::longest_edge(const Tetrahedron& cell) const {
  const Point at[4] = {points[cell[0]], points[cell[1]], points[cell[2]], points[cell[3]]};
  double most = -1;
  int longest = 0;
#pragma GCC unroll 6
  for (int edge = 0; edge < 6; ++edge) {
    const double span = squared(at[kEdgeCorners[edge][0]] - at[kEdgeCorners[edge][1]]);
    longest = span > most ? edge : longest;
    most = larger(most, span);
  }
  return edge_of(cell, longest);
}

void Tetrahedra::set(Index cell, const Tetrahedron& corners, Index node) {
  cells_[cell] = corners;
  spans_[cell] = float(length_of(longest_edge(corners)));
  nodes_[node_of_[cell] = node] = {{kNone, kNone, kNone}, cell};
}

Index Tetrahedra::locate(const Point& point) const {
  std::size_t cube = 0;
  double within[3];
  for (int axis = 0; axis < 3; ++axis) {
    const std::vector<double>& ticks = ticks_[axis];
    const auto upper = std::upper_bound(ticks.begin() + 1, ticks.end() - 1, point[axis]);
    cube = cube * (ticks.size() - 1) + std::size_t(upper - ticks.begin() - 1);
    within[axis] = (point[axis] - upper[-1]) / (upper[0] - upper[-1]);
  }
  int order = 0;
  while (within[kOrders[order][0]] < within[kOrders[order][1]] || within[kOrders[order][1]] < within[kOrders[order][2]])
    ++order;
  const Node* node = &nodes_[6 * cube + order];
  while (node->divider[0] != kNone) {
    const auto [a, b, c] = node->divider;
    node = &nodes_[node->first + (volume_of(point, points[a], points[b], points[c]) < 0)];
  }
  return node->first;
}

void Tetrahedra::note_cubes_at(const Point& point, std::vector<char>& flags) const {
  int counts[3], low[3], high[3];
  for (int axis = 0; axis < 3; ++axis) {
    counts[axis] = int(ticks_[axis].size()) - 1;
    const double place = (point[axis] - box.low[axis]) * (counts[axis] / box.extent(axis));
    low[axis] = std::max(int(place - 1.1 * kUnevenness), 0),
    high[axis] = std::min(int(place + 1.1 * kUnevenness), counts[axis] - 1);
  }
  for (int x = low[0]; x <= high[0]; ++x)
    for (int y = low[1]; y <= high[1]; ++y)
      for (int z = low[2]; z <= high[2]; ++z) flags[(x * counts[1] + y) * counts[2] + z] = true;
}

Buffer<Index> Tetrahedra::cells_in(Job& job, const std::vector<char>& cubes) const {
  const Buffer<Index> starts =
      running_total(job, cubes.size(), [&](std::size_t cube) { return cubes[cube] ? cells_in_[cube].size() : 0; });
  Buffer<Index> cells(starts.back());
  for (std::size_t cube = 0; cube < cubes.size(); ++cube)
    if (cubes[cube]) std::copy(cells_in_[cube].begin(), cells_in_[cube].end(), cells.data() + starts[cube]);
  return cells;
}

std::vector<Tetrahedra::Marked> Tetrahedra::marked_by(Job& job, const EdgeIndex& edges, Index first) const {
  if (first == edges.size()) return {};
  // A bit for the newer end of an edge, and one for the older.
  std::vector<unsigned char> ends(points.size());
  std::vector<char> is_near(cells_in_.size());
  for (Index edge = first; edge < edges.size(); ++edge) {
    // The tetrahedra of an edge all have its newer end.
    if (!(ends[edges[edge][0]] & 1)) note_cubes_at(points[edges[edge][0]], is_near);
    ends[edges[edge][0]] |= 1, ends[edges[edge][1]] |= 2;
  }
  const Buffer<Index> near = cells_in(job, is_near);
  return collect<Marked>(job, near.size(), [&](std::size_t at, std::vector<Marked>& found) {
    const Index cell = near[at];
    const Tetrahedron& corners = cells_[cell];
    if ((ends[corners[0]] | ends[corners[1]] | ends[corners[2]] | ends[corners[3]]) != 3) return;
    Marked own = {cell, {}};
    bool has_one = false;
    for (int edge = 0; edge < 6; ++edge) {
      const auto [a, b] = edge_of(corners, edge);
      const Index number = ends[std::max(a, b)] & ends[std::min(a, b)] >> 1 ? edges.find(a, b) : kNone;
      has_one |= (own.marks[edge] = number >= first ? number : kNone) != kNone;
    }
    if (has_one) found.push_back(own);
  });
}

std::vector<Cut> Tetrahedra::allowed(Job& job, const std::vector<Cut>& cuts, double least_height) const {
  EdgeIndex edges;
  Buffer<Index> places = edges.add(job, edges_of(cuts));
  const std::vector<Marked> marked = marked_by(job, edges, 0);
  const auto add_refused = [&](std::size_t at, std::vector<Index>& found) {
    const double height = volume(marked[at].cell) / (span(marked[at].cell) * span(marked[at].cell));
    for (const Index number : marked[at].marks)
      if (number != kNone && height * (0.5 - std::abs(cuts[places[number]].fraction - 0.5)) < least_height)
        found.push_back(number);
  };
  for (const Index number : collect<Index>(job, marked.size(), add_refused)) places[number] = kNone;
  std::vector<Cut> kept;
  for (const Index place : places)
    if (place != kNone) kept.push_back(cuts[place]);
  return kept;
}

std::vector<Tetrahedra::Marked> Tetrahedra::close(Job& job, EdgeIndex& edges, Index first_halved) {
  std::vector<Marked> all;
  place_of_.resize(size(), kNone);
  for (Index first = 0; first < edges.size();) {
    std::vector<Marked> marked = marked_by(job, edges, std::exchange(first, edges.size()));
    edges.add(job, collect<Edge>(job, marked.size(), [&](std::size_t at, std::vector<Edge>& found) {
                const Index cell = marked[at].cell;
                double shortest = HUGE_VAL;
                for (const Index number : marked[at].marks)
                  if (number != kNone && number >= first_halved) shortest = smaller(shortest, length_of(edges[number]));
                const double own = span(cell);
                if (own <= kLeeway * shortest) return;
                if (own > kLeewayIfWellShaped * shortest || volume(cell) < kWellShaped * own * own * own)
                  if (const Edge longest = longest_edge(cells_[cell]); edges.find(longest[0], longest[1]) == kNone)
                    found.push_back(longest);
              }));
    // Those that were marked before take the new marks too.
    const std::vector<Marked> fresh =
        all.empty() ? std::move(marked)
                    : collect<Marked>(job, marked.size(), [&](std::size_t at, std::vector<Marked>& found) {
                        const Index place = place_of_[marked[at].cell];
                        if (place == kNone) return found.push_back(marked[at]);
                        for (int edge = 0; edge < 6; ++edge)
                          all[place].marks[edge] = std::min(all[place].marks[edge], marked[at].marks[edge]);
                      });
    for_each_index(job, fresh.size(), [&](std::size_t at) { place_of_[fresh[at].cell] = Index(all.size() + at); });
    all.insert(all.end(), fresh.begin(), fresh.end());
  }
  for_each_index(job, all.size(), [&](std::size_t at) { place_of_[all[at].cell] = kNone; });
  return all;
}

std::vector<Index> Tetrahedra::split(Job& job, const std::vector<Cut>& cuts, const std::vector<Edge>& halved) {
  EdgeIndex edges;
  edges.add(job, edges_of(cuts)), edges.add(job, halved);
  const std::vector<Marked> marked = close(job, edges, Index(cuts.size()));

  const Index first_vertex = Index(points.size()), first_cell = Index(size()), first_node = Index(nodes_.size());
  points.resize(first_vertex + edges.size()), parents.resize(points.size());
  Buffer<double> ranks(edges.size());  // cuts come first, and then the longest edges
  for_each_index(job, edges.size(), [&](std::size_t at) {
    const auto [from, to] = parents[first_vertex + at] = at < cuts.size() ? cuts[at].edge : edges[Index(at)];
    points[first_vertex + at] =
        points[from] + (at < cuts.size() ? cuts[at].fraction : 0.5) * (points[to] - points[from]);
    ranks[at] = at < cuts.size() ? HUGE_VAL : length_of({from, to});
  });
  const auto order_of = [&](const Marks& marks, int* order) {
    unsigned bits = 0;
    for (int edge = 0, count = 0; edge < 6; ++edge) {
      if (marks[edge] == kNone) continue;
      const auto rank_of = [&](int other) { return std::pair(ranks[marks[other]], marks[other]); };
      int at = count++;
      for (; at > 0 && rank_of(order[at - 1]) < rank_of(edge); --at) order[at] = order[at - 1];
      order[at] = edge, bits |= 1u << edge;
    }
    return bits;
  };
  const Buffer<Index> added = running_total(job, marked.size(), [&](std::size_t at) {
    int order[6];
    return count_parts(order, order_of(marked[at].marks, order)) - 1;
  });
  cells_.resize(first_cell + added.back()), spans_.resize(size()), node_of_.resize(size()), cube_of_.resize(size());
  nodes_.resize(first_node + 2 * std::size_t(added.back()));
  std::vector<Index> fresh(marked.size() + added.back());
  for_each_index(job, marked.size(), [&](std::size_t at) {
    Index parts = 0, next_node = first_node + 2 * added[at];
    const auto divide = [&](const auto& self, Tetrahedron corners, const int* order, unsigned bits,
                            Index node) -> void {
      if (!bits) {
        set(fresh[at + added[at] + parts] = parts ? first_cell + added[at] + parts - 1 : marked[at].cell, corners,
            node);
        return void(++parts);
      }
      while (!(bits >> *order & 1)) ++order;
      const auto [start, end, left, right] = kEdgeCorners[*order];
      const Index middle = first_vertex + marked[at].marks[*order], children = std::exchange(next_node, next_node + 2);
      nodes_[node] = {{middle, corners[left], corners[right]}, children};
      Tetrahedron other = corners;
      corners[end] = other[start] = middle;
      self(self, corners, order, bits & kEdgesWithout[end], children);
      self(self, other, order, bits & kEdgesWithout[start], children + 1);
    };
    int order[6];
    divide(divide, cells_[marked[at].cell], order, order_of(marked[at].marks, order), node_of_[marked[at].cell]);
    std::fill_n(cube_of_.data() + first_cell + added[at], parts - 1, cube_of_[marked[at].cell]);
  });
  for (Index cell = first_cell; cell < size(); ++cell) cells_in_[cube_of_[cell]].push_back(cell);
  return fresh;
}

void Tetrahedra::check() const {
  std::vector<Triangle> faces;
  for (Index cell = 0; cell < size(); ++cell) {
    if (!(volume(cell) > 0)) throw std::logic_error("a tetrahedron has no volume");
    for (const auto& [a, b, c] : kFaceCorners) {
      Triangle face = {cells_[cell][a], cells_[cell][b], cells_[cell][c]};
      std::sort(face.begin(), face.end());
      if (!(box.walls_at(points[face[0]]) & box.walls_at(points[face[1]]) & box.walls_at(points[face[2]])))
        faces.push_back(face);
    }
  }
  std::sort(faces.begin(), faces.end());
  for (std::size_t at = 0; at < faces.size(); at += 2)
    if (at + 1 == faces.size() || faces[at] != faces[at + 1])
      throw std::logic_error("a face has no tetrahedron beyond it");
}

}  // namespace o2m
