// Picks the build of the hot loops that this processor can run.
#pragma once

#include <string>
#include <vector>

#include "cpu/simd/loops.h"

namespace o2m {

// Fastest first.
std::vector<std::string> simd_levels();
const SimdLoops& simd_loops(const std::string& level);

}  // namespace o2m
