// Marches every component that a seed touches, on all threads. The method is that of Lei, Jia and Ma's "Learning and
// Meshing from Deep Implicit Surface Networks Using an Efficient Implementation of Analytic Marching".
//
// The bounds are cut into a grid of blocks, which are marched in rounds: a block takes the seeds that
// wait for it, and passes the cells that leave it to the blocks next door for the next round. Threads
// share no visited set and take no lock, and what each block does is the same for any number of them.
#pragma once

#include <stdexcept>

#include "cpu/exact/march/seeds.h"
#include "cpu/meshes/polygons/assemble.h"

namespace o2m {

struct TooManyCells : std::runtime_error {
  TooManyCells() : std::runtime_error("the surface has too many cells") {}
};

struct Marched {
  std::vector<Batch> batches;
};

// `cell_size`, the width of a typical cell, affects only speed. `job.progress` counts cells.
Marched march(Job& job, const BoxedNet& boxed, const CellSeeds& seeds, double cell_size, std::int64_t max_cells);

}  // namespace o2m
