// Finds a cell of every component of the surface, with proof. docs/guarantees.md has the argument. The range
// analysis follows Sharp and Jacobson's "Spelunking the Deep" (2022).
#pragma once

#include <optional>

#include "cpu/exact/march/seeds.h"

namespace o2m {

// `job.progress` counts the volume searched, in parts of `kWholeVolume`.
constexpr std::int64_t kWholeVolume = std::int64_t(1) << 40;
CellSeeds certify(Job& job, const BoxedNet& boxed);
// Gives up if a sample of the box shows that the work would pass `budget`, or if it does so by far. Work is counted,
// roughly in products, so the outcome is the same on any machine and any number of threads.
std::optional<CellSeeds> certify_within(Job& job, const BoxedNet& boxed, double budget);

}  // namespace o2m
