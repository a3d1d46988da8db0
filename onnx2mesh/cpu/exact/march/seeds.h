// Where marching starts.
#pragma once

#include "cpu/exact/march/patch.h"

namespace o2m {

// The ends have the field on opposite sides of zero, as far as the seeding could tell.
struct Segment {
  Point from, to;
};

// Cells, each with a region in which its polygon may lie.
struct CellSeeds {
  struct Seed {
    ZobristHash hash;
    Box region;
  };

  explicit CellSeeds(const Net& whole) : words(whole.state.size()) {}
  std::size_t size() const { return seeds.size(); }
  const Word* state(std::size_t index) const { return states.data() + index * words; }

  // Returns where the caller writes the cell's state.
  Word* add(ZobristHash hash, const Box& region) {
    seeds.push_back({hash, region});
    states.resize(states.size() + words);
    return states.data() + states.size() - words;
  }
  void add(const CellSeeds& other, std::size_t index) {
    std::copy_n(other.state(index), words, add(other.seeds[index].hash, other.seeds[index].region));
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

// Lists the cells of a box one by one, which is affordable only where few units change sign.
class CellLister {
 public:
  CellLister(const Job& job, const BoxedNet& boxed) : job_(job), folder_(boxed), exact_(boxed.whole), patch_(boxed) {}

  // Adds every cell in which the surface passes through the box. `source` must hold there.
  void add_surface_cells(const Net& source, const Box& box, CellSeeds& seeds);

 private:
  const Job& job_;
  Folder folder_;
  Exact exact_;
  Patch patch_;
};

// The cells in which the segments cross the surface.
CellSeeds locate(Job& job, const BoxedNet& boxed, const std::vector<Segment>& segments);

}  // namespace o2m
