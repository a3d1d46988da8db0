#include "cpu/sampling/refine/handles.h"

#include "cpu/spatial/sets.h"

namespace o2m {
namespace {

// The vertices of one side, as it grows back.
class Region {
 public:
  Region(const Samples& samples, bool is_outside, const std::vector<Index>& withheld)
      : cells_(samples.cells), has_(samples.values.size()), place_(has_.size(), kNone) {
    for (Index vertex = 0; vertex < has_.size(); ++vertex) has_[vertex] = samples.is_outside(vertex) == is_outside;
    for (const Index vertex : withheld) has_[vertex] = false;
    components_ = DisjointSets(has_.size());
    for (Index cell = 0; cell < cells_.size(); ++cell) {
      Index last = kNone;
      for (const Index corner : cells_[cell].corners)
        if (has_[corner] && std::exchange(last, corner) != kNone) components_.attach(corner, first_of(cell));
    }
  }

  // Takes a vertex that changes no topology. If it `may_mend`, also one that joins components or plugs a tunnel.
  bool offer(Index vertex, bool may_mend) {
    find_link(vertex);
    std::vector<Index> touched;  // a component for each patch of the link that is in the region
    int gaps = 0;
    for (Index at = 0; at < link_.size(); ++at) {
      if (patches_.find(at) != at) continue;
      if (has_[link_[at]]) touched.push_back(components_.find(link_[at]));
      gaps += !has_[link_[at]];
    }
    std::sort(touched.begin(), touched.end());
    const bool closes_a_loop = std::adjacent_find(touched.begin(), touched.end()) != touched.end();
    if (touched.empty() || closes_a_loop || !(may_mend || (touched.size() == 1 && gaps <= 1))) return false;
    for (const Index component : touched) components_.attach(vertex, component);
    has_[vertex] = true;
    return true;
  }

 private:
  Index first_of(Index cell) const {
    const std::array<Index, 4>& corners = cells_[cell].corners;
    return *std::find_if(corners.begin(), corners.end(), [&](Index corner) { return has_[corner]; });
  }

  void find_link(Index vertex) {
    for (const Index other : link_) place_[other] = kNone;
    link_.clear();
    cells_.star_of(vertex, star_);
    for (const Index cell : star_)
      for (const Index corner : cells_[cell].corners)
        if (corner != vertex && place_[corner] == kNone) place_[corner] = Index(link_.size()), link_.push_back(corner);
    patches_ = DisjointSets(link_.size());
    for (const Index cell : star_)
      for (const auto& ends : kEdgeCorners)
        if (const Index a = cells_[cell].corners[ends[0]], b = cells_[cell].corners[ends[1]];
            a != vertex && b != vertex && has_[a] == has_[b])
          patches_.attach(place_[a], place_[b]);
  }

  const Tetrahedra& cells_;
  std::vector<char> has_;
  std::vector<Index> place_, link_, star_;  // the first: each vertex's place in the link
  DisjointSets components_{0}, patches_{0};
};

}  // namespace

std::vector<Index> cut_handles(Job& job, Samples& samples, std::vector<Index> shallow) {
  std::stable_sort(shallow.begin(), shallow.end(),
                   [&](Index a, Index b) { return samples.height(a) > samples.height(b); });
  std::vector<Index> changed;
  for (const bool is_outside : {false, true}) {
    std::vector<Index> withheld;
    std::copy_if(shallow.begin(), shallow.end(), std::back_inserter(withheld),
                 [&](Index vertex) { return samples.is_outside(vertex) == is_outside; });
    if (withheld.empty()) continue;
    Region region(samples, is_outside, withheld);
    for (bool may_mend = false;;) {
      job.check();
      const std::size_t before = withheld.size();
      withheld.erase(std::remove_if(withheld.begin(), withheld.end(),
                                    [&](Index vertex) { return region.offer(vertex, may_mend); }),
                     withheld.end());
      if (may_mend && withheld.size() == before) break;
      may_mend = withheld.size() == before;
    }
    for (const Index vertex : withheld) samples.values[vertex] = is_outside ? -1e-100 : 1e-100;
    changed.insert(changed.end(), withheld.begin(), withheld.end());
  }
  return changed;
}

}  // namespace o2m
