// Where marching starts.
#pragma once

#include "patch.h"

namespace o2m {

// Cells, each with a region in which its polygon may lie.
struct CellSeeds {
  struct Seed {
    Name name;
    Box region;
  };

  explicit CellSeeds(const Net& whole) : words(whole.state.size()) {}
  std::size_t size() const { return seeds.size(); }
  const Word* state(std::size_t index) const { return states.data() + index * words; }

  // Returns where the caller writes the cell's state.
  Word* add(Name name, const Box& region) {
    seeds.push_back({name, region});
    states.resize(states.size() + words);
    return states.data() + states.size() - words;
  }
  void add(const CellSeeds& other, std::size_t index) {
    std::copy_n(other.state(index), words, add(other.seeds[index].name, other.seeds[index].region));
  }
  void add_all(const CellSeeds& other) {
    seeds.insert(seeds.end(), other.seeds.begin(), other.seeds.end());
    states.insert(states.end(), other.states.begin(), other.states.end());
  }
  void clear() {
    seeds.clear();
    states.clear();
  }

  std::size_t words;
  std::vector<Seed> seeds;
  std::vector<Word> states;
};

// Adds every cell in which the surface passes through the patch's box.
inline void add_surface_cells(Patch& patch, Exact& exact, const Job& job, CellSeeds& seeds) {
  for_each_surface_cell(patch, exact, job,
                        [&](const Word* flips) { patch.to_state(flips, seeds.add(patch.name_of(flips), patch.box())); });
}

// A box around a point that `find_crossing` gave, for when its own cell turns out to miss the surface.
inline Box vicinity(const Point& point, const Box& box) {
  return Box::around(point, point, 1e-5 * box.size()).clipped_to(box);
}

}  // namespace o2m
