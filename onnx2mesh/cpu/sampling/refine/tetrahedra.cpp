#include "cpu/sampling/refine/tetrahedra.h"

namespace o2m {
namespace {

// Before an edge is halved, a tetrahedron on it is halved too if its own longest edge is longer by this factor. A plump
// one may wait longer, which spares a sixth of the vertices. A flat one may not, or it would flatten without end.
constexpr double kLeeway = 1.05, kPlumpLeeway = 1.7;
// Six times the volume over the cube of the longest edge. On the first grid that is 0.19.
constexpr double kPlump = 0.08;

}  // namespace

Tetrahedra::Tetrahedra(const Box& box, int cells_across) {
  // Memory that is not touched costs nothing, and copying does.
  cells_.reserve(1 << 21), states_.reserve(1 << 21), points.reserve(1 << 19);
  std::vector<double> ticks[3];
  int cubes[3];
  for (int axis = 0; axis < 3; ++axis) {
    cubes[axis] = std::max(1, int(cells_across * box.extent(axis) / box.size() + 0.5));
    // A little uneven: hand-made shapes have their faces at round numbers, and lattices repeat.
    for (int tick = 0; tick < cubes[axis]; ++tick)
      ticks[axis].push_back(box.low[axis] + box.extent(axis) / cubes[axis] *
                                                (tick + (tick ? 0.03 * std::sin(2.39996 * tick + axis) : 0)));
    ticks[axis].push_back(box.high[axis]);
  }
  for (const double x : ticks[0])
    for (const double y : ticks[1])
      for (const double z : ticks[2]) {
        parents.push_back({Index(points.size()), Index(points.size())});
        points.push_back({x, y, z});
      }
  cell_at_.resize(points.size());

  // A cube has a tetrahedron for each order in which a path can take the three axes. The last three orders are odd.
  constexpr int kOrders[6][3] = {{0, 1, 2}, {1, 2, 0}, {2, 0, 1}, {0, 2, 1}, {1, 0, 2}, {2, 1, 0}};
  const int strides[3] = {(cubes[1] + 1) * (cubes[2] + 1), cubes[2] + 1, 1};
  for (int cube = 0; cube < cubes[0] * cubes[1] * cubes[2]; ++cube)
    for (int order = 0; order < 6; ++order) {
      const std::array<int, 3> place = {cube / cubes[2] / cubes[1], cube / cubes[2] % cubes[1], cube % cubes[2]};
      const int a = kOrders[order][0], b = kOrders[order][1], c = kOrders[order][2];
      const auto cell_of = [&](int axis, int step, int first, int second) {
        std::array<int, 3> at = place;
        if ((at[axis] += step) < 0 || at[axis] >= cubes[axis]) return kNone;
        const int other = second == (first + 1) % 3 ? first : 3 + first;
        return Index(6 * ((at[0] * cubes[1] + at[1]) * cubes[2] + at[2]) + other);
      };
      const Index first = place[0] * strides[0] + place[1] * strides[1] + place[2], second = first + strides[a];
      Tetrahedron cell = {{first, second, second + strides[b], second + strides[b] + strides[c]},
                          {cell_of(a, 1, b, c), cell_of(a, 0, b, a), cell_of(a, 0, a, c), cell_of(c, -1, c, a)}};
      if (order >= 3) std::swap(cell.corners[0], cell.corners[1]), std::swap(cell.neighbours[0], cell.neighbours[1]);
      cells_.push_back(cell);
    }
  states_.resize(size());
  // All later ones follow this order, which keeps neighbours in the cache together.
  Buffer<Point> firsts(size() / 6);
  for (Index cube = 0; cube < firsts.size(); ++cube) firsts[cube] = points[cells_[6 * cube].corners[0]];
  Job serial(1);
  for (const Word key : spatial_order(serial, firsts.data(), firsts.size()))
    for (Index order = 0; order < 6; ++order) note_change(6 * Index(key) + order);
}

void Tetrahedra::note_change(Index cell) {
  const std::array<Index, 4>& corners = cells_[cell].corners;
  const Point at[4] = {points[corners[0]], points[corners[1]], points[corners[2]], points[corners[3]]};
  double most = -1;
  int longest = 0;
#pragma GCC unroll 6
  for (int edge = 0; edge < 6; ++edge) {
    const double span = squared(at[kEdgeCorners[edge][0]] - at[kEdgeCorners[edge][1]]);
    longest = span > most ? edge : longest;
    most = larger(most, span);
  }
  for (const Index vertex : corners) cell_at_[vertex] = cell;
  const double span = std::sqrt(most), volume = dot(cross(at[1] - at[0], at[2] - at[0]), at[3] - at[0]);
  const State state = {float(span), std::uint8_t(longest), true, volume > kPlump * span * most};
  if (!std::exchange(states_[cell], state).is_fresh) fresh_.push_back(cell);
}

std::vector<Index> Tetrahedra::take_fresh() {
  for (const Index cell : fresh_) states_[cell].is_fresh = false;
  return std::exchange(fresh_, {});
}

void Tetrahedra::star_of(Index vertex, std::vector<Index>& star) const {
  grow_to(is_listed_, size());
  star.assign(1, cell_at_[vertex]);
  is_listed_[star[0]] = true;
  for (std::size_t at = 0; at < star.size(); ++at) {
    const Tetrahedron& cell = cells_[star[at]];
    for (int slot = 0; slot < 4; ++slot)
      if (const Index next = cell.neighbours[slot];
          cell.corners[slot] != vertex && next != kNone && !std::exchange(is_listed_[next], true))
        star.push_back(next);
  }
  for (const Index cell : star) is_listed_[cell] = false;
}

void Tetrahedra::gather_ring(Index start, const Edge& edge) {
  ring_.assign(1, start);
  const unsigned others = 15 & ~(1u << cells_[start].slot_of(edge[0]) | 1u << cells_[start].slot_of(edge[1]));
  // One way round, and the other way too if a wall is met.
  for (int behind : {__builtin_ctz(others), 31 - __builtin_clz(others)})
    for (Index at = start;;) {
      const Tetrahedron& cell = cells_[at];
      const Index ahead = cell.corners[6 - cell.slot_of(edge[0]) - cell.slot_of(edge[1]) - behind];
      if ((at = cell.neighbours[behind]) == start) return;
      if (at == kNone) break;
      ring_.push_back(at);
      behind = cells_[at].slot_of(ahead);
    }
}

Index Tetrahedra::split(Index cell, const Edge& edge, const Point& point) {
  gather_ring(cell, edge);
  return split_ring(edge, point);
}

// Each tetrahedron keeps its half at the edge's first end. The other halves are appended in the ring's order.
Index Tetrahedra::split_ring(const Edge& edge, const Point& point) {
  const Index middle = Index(points.size()), first_new = Index(size());
  points.push_back(point);
  parents.push_back(edge);
  cell_at_.push_back(kNone);
  cells_.resize(size() + ring_.size());
  states_.resize(size());
  for (Index at = 0; at < ring_.size(); ++at) {
    const Index old = ring_[at], made = first_new + at;
    Tetrahedron &kept = cells_[old], &half = cells_[made] = kept;
    const int start = kept.slot_of(edge[0]), end = kept.slot_of(edge[1]);
    for (int slot = 0; slot < 4; ++slot)
      if (slot != start && slot != end && half.neighbours[slot] != kNone)
        half.neighbours[slot] =
            first_new + Index(std::find(ring_.begin(), ring_.end(), half.neighbours[slot]) - ring_.begin());
    if (const Index beyond = half.neighbours[start]; beyond != kNone)
      for (Index& back : cells_[beyond].neighbours) back = back == old ? made : back;
    kept.corners[end] = half.corners[start] = middle;
    kept.neighbours[start] = made;
    half.neighbours[end] = old;
    note_change(old);
    note_change(made);
  }
  return middle;
}

void Tetrahedra::bisect(Index cell) {
  for (const Edge edge = longest_edge(cell); cells_[cell].has(edge[0]) && cells_[cell].has(edge[1]);) {
    gather_ring(cell, edge);
    const auto longer = std::find_if(ring_.begin(), ring_.end(), [&](Index other) {
      return span(other) > (states_[other].is_plump ? kPlumpLeeway : kLeeway) * span(cell);
    });
    if (longer == ring_.end())
      split_ring(edge, points[edge[0]] + 0.5 * (points[edge[1]] - points[edge[0]]));
    else
      bisect(*longer);
  }
}

double Tetrahedra::volume_with(const Tetrahedron& cell, int slot, const Point& point) const {
  Point at[4];
  for (int corner = 0; corner < 4; ++corner) at[corner] = corner == slot ? point : points[cell.corners[corner]];
  return dot(cross(at[1] - at[0], at[2] - at[0]), at[3] - at[0]);
}

void Tetrahedra::insert(const Point& point, Index cell) {
  const std::array<Index, 4> corners = cells_[cell].corners;
  double weights[4], total = 0;
  for (int slot = 0; slot < 4; ++slot) total += weights[slot] = larger(volume_with(cells_[cell], slot, point), 0);
  for (double& weight : weights) weight = larger(weight / total, 0.005);
  // Each split keeps, under the cell's number, the half that has the edge's first end.
  Index latest = corners[0];
  double behind = weights[0];
  for (int slot = 1; slot < 4; behind += weights[slot++]) {
    const Point place =
        points[latest] + weights[slot] / (behind + weights[slot]) * (points[corners[slot]] - points[latest]);
    latest = split(cell, {latest, corners[slot]}, place);
  }
}

Index Tetrahedra::locate(const Point& point, Index cell) const {
  // The faces are tried in an order that changes, since a fixed one can walk in a circle.
  for (Word turn = 1; turn < 1 << 16; ++turn) {
    const Tetrahedron& here = cells_[cell];
    Index next = kNone;
    for (Word tried = 0; tried < 4 && next == kNone; ++tried) {
      const int slot = int(((turn * 0x9e3779b97f4a7c15ULL >> 62) + tried) % 4);
      if (volume_with(here, slot, point) < 0) next = here.neighbours[slot];
    }
    if (next == kNone) break;
    cell = next;
  }
  return cell;
}

}  // namespace o2m
