// Marches every component that a seed touches, on all threads.
//
// The bounds are cut into a grid of blocks. A thread takes a block that has seeds waiting, marches
// it, and posts the cells that leave it to the blocks next door. There is no shared visited set.
#pragma once

#include <stdexcept>

#include "seeds.h"
#include "soup.h"

namespace o2m {

struct TooManyCells : std::runtime_error {
  TooManyCells() : std::runtime_error("the surface has too many cells") {}
};

struct Marched {
  std::vector<Batch> batches;
  std::int64_t undecided = 0;  // cells that floating point alone could not trace
};

// `job.progress` counts cells.
Marched march(Job& job, const Problem& problem, const std::vector<Segment>& segments, const CellSeeds& cells,
              std::int64_t max_cells);

}  // namespace o2m
