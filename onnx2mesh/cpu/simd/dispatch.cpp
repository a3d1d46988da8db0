#include "cpu/simd/dispatch.h"

#include <stdexcept>

namespace o2m {

extern const SimdLoops baseline_loops, avx2_loops, avx512_loops;

namespace {

std::vector<std::pair<std::string, const SimdLoops*>> supported() {
  std::vector<std::pair<std::string, const SimdLoops*>> levels;
#ifdef O2M_X86
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
    levels.emplace_back("avx512", &avx512_loops);
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) levels.emplace_back("avx2", &avx2_loops);
#endif
  levels.emplace_back("baseline", &baseline_loops);
  return levels;
}

}  // namespace

std::vector<std::string> simd_levels() {
  std::vector<std::string> names;
  for (const auto& level : supported()) names.push_back(level.first);
  return names;
}

const SimdLoops& simd_loops(const std::string& level) {
  for (const auto& [name, loops] : supported())
    if (name == level) return *loops;
  throw std::invalid_argument("this processor lacks the SIMD level " + level);
}

}  // namespace o2m
