#include "cpu/simd/dispatch.h"

#include <stdexcept>

#ifdef O2M_X86
#include <cpuid.h>
#endif

namespace o2m {

extern const SimdLoops baseline_loops, avx2_loops, avx512_loops;

namespace {

std::vector<std::pair<std::string, const SimdLoops*>> supported() {
  std::vector<std::pair<std::string, const SimdLoops*>> levels;
#ifdef O2M_X86
  // Not by `__builtin_cpu_supports`, whose tables Clang does not link on Windows.
  unsigned unused, basic = 0, extended = 0, saved = 0;
  __get_cpuid(1, &unused, &unused, &basic, &unused), __get_cpuid_count(7, 0, &unused, &extended, &unused, &unused);
  // The system must also save the wide registers.
  if (basic & bit_OSXSAVE) __asm__ volatile("xgetbv" : "=a"(saved), "=d"(unused) : "c"(0));
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  const bool has_avx2 = has(basic, bit_FMA) && has(extended, bit_AVX2) && has(saved, 0x06);
  if (has_avx2 && has(extended, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL) && has(saved, 0xe0))
    levels.emplace_back("avx512", &avx512_loops);
  if (has_avx2) levels.emplace_back("avx2", &avx2_loops);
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
