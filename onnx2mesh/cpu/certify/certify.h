// Finds a cell of every component of the surface, with proof. docs/guarantees.md has the argument. The range
// analysis follows Sharp and Jacobson's "Spelunking the Deep" (2022).
#pragma once

#include "cpu/march/seeds.h"

namespace o2m {

// `job.progress` counts the volume searched, in parts of `kWholeVolume`.
constexpr std::int64_t kWholeVolume = std::int64_t(1) << 40;
CellSeeds certify(Job& job, const BoxedNet& boxed);

}  // namespace o2m
