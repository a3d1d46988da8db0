// Numbers the edges between vertices, in an order that does not depend on the threads.
#pragma once

#include "cpu/spatial/order.h"

namespace o2m {

using Edge = std::array<Index, 2>;

// Each edge is listed under its newer vertex, which has few.
class EdgeIndex {
 public:
  Index size() const { return Index(links_.size()); }
  // With its newer end first.
  const Edge& operator[](Index number) const { return links_[number].ends; }

  // None if it was never added.
  Index find(Index a, Index b) const {
    Index at = std::max(a, b) < latest_.size() ? latest_[std::max(a, b)] : kNone;
    while (at != kNone && links_[at].ends[1] != std::min(a, b)) at = links_[at].next;
    return at;
  }

  // Those that are new get the next numbers. For each of those, gives its first place in `edges`.
  Buffer<Index> add(Job& job, const std::vector<Edge>& edges) {
    if (edges.empty()) return {};
    Buffer<Word> keys(edges.size());
    for_each_index(job, keys.size(),
                   [&](std::size_t at) { keys[at] = Word(std::max(edges[at][0], edges[at][1])) << 32 | at; });
    keys = sorted_by_key(job, keys.data(), keys.size());
    if (latest_.size() <= keys.back() >> 32) latest_.resize((keys.back() >> 32) + 1, kNone);
    // One thread takes all the edges of a vertex.
    const auto starts_a_vertex = [&](std::size_t at) {
      return at == 0 || at == keys.size() || (keys[at] ^ keys[at - 1]) >> 32;
    };
    const auto older_end = [&](Word key) { return std::min(edges[Index(key)][0], edges[Index(key)][1]); };
    const std::vector<Word> fresh =
        collect_slices<Word>(job, keys.size(), [&](std::size_t at, std::size_t end, std::vector<Word>& found) {
          while (!starts_a_vertex(at)) ++at;
          std::vector<Index> seen;
          for (; at < end || !starts_a_vertex(at); ++at) {
            if (starts_a_vertex(at)) seen.clear();
            const Index older = older_end(keys[at]);
            if (std::find(seen.begin(), seen.end(), older) != seen.end()) continue;
            seen.push_back(older);
            if (find(Index(keys[at] >> 32), older) == kNone) found.push_back(keys[at]);
          }
        });
    const Index first = size();
    Buffer<Index> places(fresh.size());
    links_.resize(first + fresh.size());
    for_each_index(job, fresh.size(), [&](std::size_t at) {
      const Index newer = Index(fresh[at] >> 32);
      const bool follows = at > 0 && fresh[at - 1] >> 32 == newer;
      links_[first + at] = {{newer, older_end(fresh[at])}, follows ? Index(first + at - 1) : latest_[newer]};
      places[at] = Index(fresh[at]);
    });
    for_each_index(job, fresh.size(), [&](std::size_t at) {
      if (at + 1 == fresh.size() || (fresh[at] ^ fresh[at + 1]) >> 32) latest_[fresh[at] >> 32] = Index(first + at);
    });
    return places;
  }

 private:
  struct Link {
    Edge ends;
    Index next;
  };

  std::vector<Index> latest_;
  Buffer<Link> links_;
};

}  // namespace o2m
