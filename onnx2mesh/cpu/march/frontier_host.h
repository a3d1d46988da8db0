// The host's part in marching on a GPU: the first frontier, the cells that need exact arithmetic,
// and joining the polygons by the names of their vertices.
#pragma once

#include "cpu/march/march.h"
#include "kernels/frontier.h"

namespace o2m {

struct Frontier {
  std::vector<FrontierCell> cells;
  std::vector<Word> states;
};

// The distinct seeds that the surface passes through, each with a corner.
Frontier first_frontier(Job& job, const Problem& problem, const CellSeeds& seeds);

// The corners of the cells with these states; `cells` gives their places in the frontier.
std::vector<FrontierCorner> trace_exactly(Job& job, const Problem& problem, const std::vector<Word>& states,
                                          const std::vector<int>& cells);

class Collector {
 public:
  explicit Collector(const Problem& problem) : problem_(problem) {}

  void add(const std::vector<FrontierCell>& cells, const std::vector<FrontierCorner>& corners);
  Marched finish(Job& job);

 private:
  const Problem& problem_;
  Batch batch_;
  std::vector<Name> vertex_names_, corner_names_;
};

}  // namespace o2m
