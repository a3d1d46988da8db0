#include "cpu/sampling/contour/regularise.h"

#include <deque>
#include <numeric>
#include <set>
#include <unordered_set>

#include "cpu/spatial/sets.h"

namespace o2m {
namespace {

// Of the finest span: a vertex that is this near to the surface may change its side. One end of every edge of that
// length is, so a handle that the samples cannot resolve can be cut.
constexpr double kShallow = 0.55;

// Of the finest span: at a crease that is not cut, the tetrahedra end up at most this large.
constexpr double kRough = 6;

// The shallow vertices of the tetrahedra that have a cut corner, or had to be made small. Elsewhere the surface
// is known to be smooth.
std::vector<Index> shallow_vertices(const Samples& samples) {
  const auto add_shallow = [&](std::size_t at, std::vector<Index>& found) {
    const Index cell = Index(at);
    if (!samples.is_crossed(cell)) return;
    if (!samples.has_cut_corner(cell) && samples.cells.span(cell) > kRough * samples.finest) return;
    const double slope = samples.slope_in(cell);
    const std::array<Edge, 4> edges = samples.crossed_edges(cell);
    for (int corner = 0; corner < 4; ++corner)
      for (const Index end : edges[corner]) {
        const Point& root = samples.roots[samples.pieces[samples.piece_of[cell]].roots[corner]];
        // Either shows it: the edge may run at a slant, and the field may be flat.
        const double by_value = std::abs(samples.values[end]) /
                                smaller(slope, samples.clearance.unit(samples.is_outside(end)) / samples.tolerance);
        if (smaller(by_value, length(root - samples.cells.points[end])) < kShallow * samples.finest)
          found.push_back(end);
      }
  };
  std::vector<char> is_listed(samples.values.size());
  std::vector<Index> shallow;
  for (const Index vertex : collect<Index>(samples.job, samples.cells.size(), add_shallow))
    if (!std::exchange(is_listed[vertex], true)) shallow.push_back(vertex);
  return shallow;
}

// The tetrahedra of some vertices.
struct Stars {
  Stars(const Samples& samples, const std::vector<Index>& vertices)
      : cells(samples.cells.stars(samples.job, vertices, [](Index) { return true; })),
        starts(samples.values.size() + 1) {
    for (const Word cell : cells) ++starts[(cell >> 32) + 1];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
  }

  Buffer<Word> cells;
  std::vector<Index> starts;
};

// Those of the `vertices` that lie about as near to one of the `places` as a rough tetrahedron is wide.
std::vector<Index> near_any(const Samples& samples, const std::vector<Index>& vertices,
                            const std::vector<Index>& places) {
  const auto cube_of = [&](Index vertex, int neighbour) {
    const Vec3 place = 1 / (kRough * samples.finest) * (samples.cells.points[vertex] - samples.cells.box.low);
    return (Word(place.x) + neighbour % 3) << 42 ^ (Word(place.y) + neighbour / 3 % 3) << 21 ^
           (Word(place.z) + neighbour / 9);
  };
  std::unordered_set<Word> cubes;
  for (const Index place : places)
    for (int neighbour = 0; neighbour < 27; ++neighbour) cubes.insert(cube_of(place, neighbour));
  return collect<Index>(samples.job, vertices.size(), [&](std::size_t at, std::vector<Index>& found) {
    if (cubes.count(cube_of(vertices[at], 13))) found.push_back(vertices[at]);
  });
}

// The vertices of one side, as it grows back.
class Region {
 public:
  // `stars` are those of the shallow vertices.
  Region(const Samples& samples, bool is_outside, const std::vector<Index>& shallow, const Stars& stars)
      : samples_(samples),
        cells_(samples.cells),
        stars_(stars),
        states_(samples.values.size()),
        place_(states_.size(), kNone),
        components_(states_.size()) {
    for (Index vertex = 0; vertex < states_.size(); ++vertex)
      states_[vertex] = samples.is_outside(vertex) == is_outside ? kTaken : kOther;
    for (const Index vertex : shallow)
      if (states_[vertex] == kTaken) states_[vertex] = kWithheld, withheld_.push_back(vertex);
    for (Index cell = 0; cell < cells_.size() && !withheld_.empty(); ++cell) {
      Index last = kNone;
      for (const Index corner : cells_[cell]) {
        if (states_[corner] != kTaken) continue;
        if (last != kNone) components_.attach(corner, last);
        last = corner;
      }
    }
    std::stable_sort(withheld_.begin(), withheld_.end(),
                     [&](Index a, Index b) { return std::abs(samples.values[a]) > std::abs(samples.values[b]); });
  }

  // Gives the vertices that it does not take back: those of each cluster that closes a handle. If it `is_wary`, only
  // where this side is thick, since taking from a thin one moves the surface further. Adds the others to `spared`.
  std::vector<Index> grow(bool is_wary, std::vector<Index>& spared) {
    grow_from({withheld_.begin(), withheld_.end()});
    for (const Index seed : withheld_) {
      samples_.job.check();
      if (states_[seed] != kWithheld) continue;
      find_link(seed);
      if (std::any_of(link_.begin(), link_.end(), [&](Index other) { return states_[other] == kTaken; })) continue;
      states_[seed] = kTaken;  // of a part that is shallow throughout
      grow_from({link_.begin(), link_.end()});
    }
    std::vector<Index> left;
    for (const Index seed : withheld_) {
      if (states_[seed] != kWithheld) continue;
      // Growing can also get stuck in a thin sheet, and would leave a hole there.
      const std::vector<Index> cluster = take_cluster(seed);
      const int gain = euler_gain(cluster);
      const double width = width_of(cluster) / samples_.finest;
      // A long cluster may close one handle and plug another. Without it, the next round can tell them apart.
      if (gain > 0 || (gain == 0 && width <= kRough)) continue;
      // A sheet that is shallow throughout must not be slit from one pinhole to the next.
      if (is_wary ? !is_near_the_deep(cluster, 1) : width > kRough && !is_near_the_deep(cluster, 3)) {
        spared.insert(spared.end(), cluster.begin(), cluster.end());
        continue;
      }
      for (const Index vertex : cluster) states_[vertex] = kOther, left.push_back(vertex);
    }
    return left;
  }

 private:
  enum State : char { kOther, kWithheld, kTaken };
  enum Effect { kNotNow, kNothing, kJoinsOrPlugs };

  // Vertices that change no topology come first.
  void grow_from(std::deque<Index> waiting) {
    for (std::deque<Index> later; !waiting.empty() || !later.empty();) {
      const bool may_change_topology = waiting.empty();
      std::deque<Index>& queue = may_change_topology ? later : waiting;
      const Index vertex = queue.front();
      queue.pop_front();
      const Effect effect = states_[vertex] == kWithheld ? effect_of(vertex) : kNotNow;
      if (effect == kJoinsOrPlugs && !may_change_topology) later.push_back(vertex);
      if (effect == kNotNow || (effect == kJoinsOrPlugs && !may_change_topology)) continue;
      states_[vertex] = kTaken;
      for (const Index other : link_) {
        if (states_[other] == kTaken) components_.attach(vertex, other);
        if (states_[other] == kWithheld) waiting.push_back(other);
      }
    }
  }

  double width_of(const std::vector<Index>& part) {
    Box extent = Box::empty();
    for (const Index vertex : part) {
      find_link(vertex);
      for (const Index other : link_)
        if (const Index root = samples_.root_on(vertex, other); root != kNone) extent.include(samples_.roots[root]);
    }
    return extent.size();
  }

  // Whether the region gets deep within so many edges, as a wedge does and a sheet does not.
  bool is_near_the_deep(std::vector<Index> near, std::size_t edges) {
    std::set<Index> seen(near.begin(), near.end());
    for (std::size_t ring = 0, at = 0; ring < edges; ++ring)
      for (const std::size_t end = near.size(); at < end; ++at) {
        find_link(near[at]);
        for (const Index other : link_) {
          if (states_[other] != kTaken || !seen.insert(other).second) continue;
          if (std::abs(samples_.clearance.signed_distance(samples_.values[other])) > kShallow * samples_.finest)
            return true;
          near.push_back(other);
        }
      }
    return false;
  }

  std::vector<Index> take_cluster(Index seed) {
    std::vector<Index> cluster = {seed};
    states_[seed] = kTaken;
    for (std::size_t at = 0; at < cluster.size(); ++at) {
      find_link(cluster[at]);
      for (const Index other : link_)
        if (states_[other] == kWithheld) states_[other] = kTaken, cluster.push_back(other);
    }
    return cluster;
  }

  // What the simplices at these vertices add to the region's Euler number. A handle takes one from it.
  int euler_gain(const std::vector<Index>& cluster) const {
    std::set<Tetrahedron> simplices;
    int gain = 0;
    for (const Index vertex : cluster)
      for (auto [cell, last] = star_of(vertex); cell != last; ++cell)
        for (unsigned corners = 1; corners < 16; ++corners) {
          Tetrahedron simplex = cells_[Index(*cell)];
          for (int at = 0; at < 4; ++at) simplex[at] = corners >> at & 1 ? simplex[at] : kNone;
          std::sort(simplex.begin(), simplex.end());
          const auto end = simplex.begin() + __builtin_popcount(corners);
          if (std::count(simplex.begin(), end, vertex) &&
              std::all_of(simplex.begin(), end, [&](Index corner) { return states_[corner] == kTaken; }) &&
              simplices.insert(simplex).second)
            gain += __builtin_popcount(corners) % 2 ? 1 : -1;
        }
    return gain;
  }

  std::pair<const Word*, const Word*> star_of(Index vertex) const {
    return {stars_.cells.data() + stars_.starts[vertex], stars_.cells.data() + stars_.starts[vertex + 1]};
  }

  Effect effect_of(Index vertex) {
    find_link(vertex), find_patches(vertex);
    std::vector<Index> touched;  // a component for each patch of the link that is in the region
    int gaps = 0;
    for (Index at = 0; at < link_.size(); ++at) {
      if (patches_.find(at) != at) continue;
      if (states_[link_[at]] == kTaken) touched.push_back(components_.find(link_[at]));
      gaps += states_[link_[at]] != kTaken;
    }
    std::sort(touched.begin(), touched.end());
    const bool closes_a_loop = std::adjacent_find(touched.begin(), touched.end()) != touched.end();
    return touched.empty() || closes_a_loop ? kNotNow : touched.size() == 1 && gaps <= 1 ? kNothing : kJoinsOrPlugs;
  }

  void find_link(Index vertex) {
    for (const Index other : link_) place_[other] = kNone;
    link_.clear();
    const auto [first, last] = star_of(vertex);
    for (auto cell = first; cell != last; ++cell)
      for (const Index corner : cells_[Index(*cell)])
        if (corner != vertex && place_[corner] == kNone) place_[corner] = Index(link_.size()), link_.push_back(corner);
  }

  // Of the link: its connected parts within the region, and beyond it.
  void find_patches(Index vertex) {
    patches_ = DisjointSets(link_.size());
    for (auto [cell, last] = star_of(vertex); cell != last; ++cell) {
      Index before[2] = {kNone, kNone};
      for (const Index corner : cells_[Index(*cell)])
        if (corner != vertex)
          if (const Index other = std::exchange(before[states_[corner] == kTaken], place_[corner]); other != kNone)
            patches_.attach(place_[corner], other);
    }
  }

  const Samples& samples_;
  const Tetrahedra& cells_;
  const Stars& stars_;
  std::vector<State> states_;
  std::vector<Index> withheld_, place_, link_;  // the second: each vertex's place in the link
  DisjointSets components_, patches_{0};
};

}  // namespace

std::vector<Index> regularise(Samples& samples, std::vector<Index>& flipped) {
  std::vector<Index> shallow = shallow_vertices(samples), spared, changed;
  if (!flipped.empty()) shallow = near_any(samples, shallow, flipped);
  flipped.clear();
  if (shallow.empty()) return {};
  const Stars stars(samples, shallow);
  std::map<Index, double> before;
  for (const bool is_wary : {true, false}) {
    if (!is_wary) shallow = near_any(samples, shallow, spared);
    for (const bool is_outside : {false, true})
      for (const Index vertex :
           shallow.empty() ? shallow : Region(samples, is_outside, shallow, stars).grow(is_wary, spared)) {
        const double first = before.try_emplace(vertex, samples.values[vertex]).first->second;
        samples.values[vertex] = (first > 0) != is_outside ? first : is_outside ? -1e-250 : 1e-250;
      }
  }
  for (const auto& [vertex, value] : before) {
    if (samples.values[vertex] == value) continue;
    flipped.push_back(vertex);
    for (Index at = stars.starts[vertex]; at < stars.starts[vertex + 1]; ++at)
      changed.push_back(Index(stars.cells[at]));
  }
  std::sort(changed.begin(), changed.end());
  changed.erase(std::unique(changed.begin(), changed.end()), changed.end());
  return changed;
}

}  // namespace o2m
