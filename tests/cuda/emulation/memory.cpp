// The emulated GPU's global memory.
#include <sys/mman.h>

#include <cstdint>
#include <numeric>

#include "machine.h"

namespace emulation {
namespace {

// Each allocation sits alone in the middle of a vast slot, so a stray index lands in no other.
constexpr int kSlotBits = 32, kSlots = 256, kSector = 32;
constexpr std::size_t kLead = std::size_t(1) << (kSlotBits - 1);
constexpr int kUnbacked = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
char* const arena = static_cast<char*>(mmap(nullptr, std::size_t(kSlots) << kSlotBits, PROT_NONE, kUnbacked, -1, 0));
std::size_t sizes[kSlots];
unsigned* stamps[kSlots];
int next_slot = 0;

char* start_of(int slot) { return arena + (std::size_t(slot) << kSlotBits) + kLead; }
std::size_t slot_of(const void* memory) { return (std::uintptr_t(memory) - std::uintptr_t(arena)) >> kSlotBits; }

}  // namespace

std::size_t total_memory() { return setting("EMULATED_GPU_BYTES", kLead / 2); }
std::size_t used_memory() { return std::accumulate(sizes, sizes + kSlots, std::size_t(0)); }

void* allocate(std::size_t size) {
  if (used_memory() + size > total_memory()) return nullptr;
  for (int tried = 0; tried < kSlots; ++tried) {
    const int slot = next_slot++ % kSlots;
    if (sizes[slot]) continue;
    if (mprotect(start_of(slot), size, PROT_READ | PROT_WRITE)) return nullptr;
    sizes[slot] = size;
    stamps[slot] = static_cast<unsigned*>(std::calloc(size / kSector + 1, sizeof(unsigned)));
    return std::memset(start_of(slot), 0xff, size);
  }
  return nullptr;
}

bool release(void* memory) {
  if (!is_allocated(memory, 1)) return false;
  const std::size_t slot = slot_of(memory);
  mmap(memory, sizes[slot], PROT_NONE, kUnbacked | MAP_FIXED, -1, 0);
  std::free(stamps[slot]);
  sizes[slot] = 0;
  return true;
}

void release_all() {
  for (int slot = 0; slot < kSlots; ++slot) release(start_of(slot));
}

bool is_allocated(const void* memory, std::size_t size) {
  const std::size_t slot = slot_of(memory);
  if (slot >= kSlots) return false;
  const std::size_t within = std::uintptr_t(memory) - std::uintptr_t(start_of(slot));
  return within < sizes[slot] && size <= sizes[slot] - within;
}

bool stamp_sector(const void* memory, unsigned stamp) {
  const std::size_t slot = slot_of(memory);
  unsigned& last = stamps[slot][(static_cast<const char*>(memory) - start_of(slot)) / kSector];
  const bool is_new = last != stamp;
  last = stamp;
  return is_new;
}

}  // namespace emulation
