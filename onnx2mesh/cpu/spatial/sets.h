// Union-find, for one thread.
#pragma once

#include "cpu/spatial/order.h"

namespace o2m {

class DisjointSets {
 public:
  explicit DisjointSets(std::size_t count) : parent_(count) {
    for (std::size_t at = 0; at < count; ++at) parent_[at] = Index(at);
  }
  Index find(Index item) {
    while (parent_[item] != item) item = parent_[item] = parent_[parent_[item]];
    return item;
  }
  void attach(Index item, Index to) { parent_[find(item)] = find(to); }

 private:
  std::vector<Index> parent_;
};

}  // namespace o2m
