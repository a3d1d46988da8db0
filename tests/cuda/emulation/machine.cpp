#undef _FORTIFY_SOURCE  // it forbids jumping between stacks
#include "machine.h"

#include <link.h>
#include <setjmp.h>
#include <sys/mman.h>
#include <ucontext.h>

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <random>
#include <vector>

namespace emulation {
namespace {

// Each allocation sits alone in the middle of a vast slot, so a stray index lands in no other.
constexpr int kSlotBits = 32, kSlots = 256;
constexpr std::size_t kLead = std::size_t(1) << (kSlotBits - 1);
char* const arena = static_cast<char*>(
    mmap(nullptr, std::size_t(kSlots) << kSlotBits, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
std::size_t sizes[kSlots];
int next_slot = 0;

constexpr std::size_t kStackBytes = 64 * 1024;
constexpr unsigned kMostThreads = 1024;

struct Barrier {
  unsigned arrived, generation;
};

struct Fiber {
  jmp_buf context;
  Registers registers;
  const Barrier* waits_on;
  unsigned waits_past;
  bool started, finished;
};

struct Warp {
  Barrier barrier;
  unsigned long long offers[2][32];  // alternating, since a fast lane reaches the next exchange early
};

// All in this library's image, which kernels may read; the host's heap and stack are not.
alignas(64) char stacks[kMostThreads][kStackBytes];
Fiber fibers[kMostThreads];
Warp warps[kMostThreads / 32];
Barrier whole_block;
Fiber* current = nullptr;
jmp_buf scheduler;
const std::function<void()>* body;
std::size_t shared_size;
std::string fault;
std::mt19937 chance(1);

struct Range {
  std::uintptr_t begin, end;
  bool holds(const void* at) const { return std::uintptr_t(at) - begin < end - begin; }
};

const Range image = [] {
  Range found = {std::uintptr_t(fibers), 0};
  dl_iterate_phdr(
      [](dl_phdr_info* info, std::size_t, void* data) {
        Range range = {info->dlpi_addr, 0};
        for (int at = 0; at < info->dlpi_phnum; ++at)
          range.end = std::max(range.end, range.begin + info->dlpi_phdr[at].p_vaddr + info->dlpi_phdr[at].p_memsz);
        if (!range.holds(fibers)) return 0;
        *static_cast<Range*>(data) = range;
        return 1;
      },
      &found);
  return found;
}();

void yield() {
  if (!_setjmp(current->context)) _longjmp(scheduler, 1);
}

void fail(const char* what) {
  fault = what;
  _longjmp(scheduler, 1);
}

void wait_at(Barrier& barrier, unsigned count) {
  current->waits_on = &barrier;
  current->waits_past = barrier.generation;
  if (++barrier.arrived == count) barrier = {0, barrier.generation + 1};
  yield();
}

void fiber_main() {
  for (;;) {
    (*body)();
    current->finished = true;
    yield();
  }
}

__attribute__((noinline)) void resume(Fiber& fiber) {
  current = &fiber;
  fiber.waits_on = nullptr;
  if (_setjmp(scheduler)) return;
  if (fiber.started) _longjmp(fiber.context, 1);
  fiber.started = true;
  ucontext_t start;
  getcontext(&start);
  start.uc_stack = {stacks[&fiber - fibers], 0, kStackBytes};
  makecontext(&start, fiber_main, 0);
  setcontext(&start);
}

void run_block(unsigned block, unsigned blocks, unsigned threads) {
  std::memset(shared_memory(), 0xff, shared_size);
  std::vector<Fiber*> live;
  for (unsigned thread = 0; thread < threads; ++thread) {
    Fiber& fiber = fibers[thread];
    fiber.registers = {{thread, 0, 0}, {block, 0, 0}, {threads, 1, 1}, {blocks, 1, 1}};
    fiber.finished = false;
    live.push_back(&fiber);
  }
  while (!live.empty() && fault.empty()) {
    std::shuffle(live.begin(), live.end(), chance);
    bool moved = false;
    for (Fiber* fiber : live) {
      if (!fault.empty() || (fiber->waits_on && fiber->waits_on->generation == fiber->waits_past)) continue;
      resume(*fiber);
      moved = true;
    }
    live.erase(std::remove_if(live.begin(), live.end(), [](Fiber* fiber) { return fiber->finished; }), live.end());
    if (!moved) fault = "deadlock: threads wait at a barrier that others never reach";
  }
}

void check(const void* at, std::size_t size) {
  if (!current || is_allocated(at, size)) return;
  // Shared memory has as much again on each side, which no kernel may touch.
  const std::size_t offset = static_cast<const char*>(at) - shared_memory();
  if (offset + kMostSharedBytes < 3 * kMostSharedBytes ? offset < shared_size && offset + size <= shared_size
                                                       : image.holds(at))
    return;
  fail("illegal address");
}

}  // namespace

const Registers& registers() { return current->registers; }

const unsigned long long* exchange(unsigned mask, unsigned long long offer) {
  if (mask != ~0u) fail("only whole warps are emulated");
  const unsigned thread = current->registers.thread.x;
  Warp& warp = warps[thread / 32];
  unsigned long long* offers = warp.offers[warp.barrier.generation & 1];
  offers[thread % 32] = offer;
  wait_at(warp.barrier, 32);
  return offers;
}

void block_barrier() { wait_at(whole_block, current->registers.block_size.x); }

void maybe_yield() {
  if (chance() & 1) yield();
}

std::size_t total_memory() {
  const char* limit = std::getenv("EMULATED_GPU_BYTES");
  return limit ? std::stoull(limit) : kLead / 2;
}

std::size_t used_memory() { return std::accumulate(sizes, sizes + kSlots, std::size_t(0)); }

void* allocate(std::size_t size) {
  if (used_memory() + size > total_memory()) return nullptr;
  for (int tried = 0; tried < kSlots; ++tried) {
    const int slot = next_slot++ % kSlots;
    if (sizes[slot]) continue;
    char* memory = arena + (std::size_t(slot) << kSlotBits) + kLead;
    if (mprotect(memory, size, PROT_READ | PROT_WRITE)) return nullptr;
    sizes[slot] = size;
    return std::memset(memory, 0xff, size);
  }
  return nullptr;
}

bool release(void* memory) {
  if (!is_allocated(memory, 1)) return false;
  std::size_t& size = sizes[std::size_t(static_cast<char*>(memory) - arena) >> kSlotBits];
  mmap(memory, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED, -1, 0);
  size = 0;
  return true;
}

bool is_allocated(const void* memory, std::size_t size) {
  const std::size_t offset = std::uintptr_t(memory) - std::uintptr_t(arena), slot = offset >> kSlotBits;
  const std::size_t within = offset - (slot << kSlotBits) - kLead;
  return slot < kSlots && within < sizes[slot] && size <= sizes[slot] - within;
}

std::string launch(const std::function<void()>& thread, unsigned blocks, unsigned threads, std::size_t shared_bytes) {
  if (!blocks || !threads || threads % 32 || threads > kMostThreads || shared_bytes > kMostSharedBytes)
    return "invalid launch configuration";
  body = &thread;
  shared_size = shared_bytes;
  fault.clear();
  std::vector<unsigned> order(blocks);
  std::iota(order.begin(), order.end(), 0);
  std::shuffle(order.begin(), order.end(), chance);
  for (const unsigned block : order)
    if (fault.empty()) run_block(block, blocks, threads);
  current = nullptr;
  if (!fault.empty()) {
    std::fill_n(fibers, kMostThreads, Fiber{});
    std::fill_n(warps, kMostThreads / 32, Warp{});
    whole_block = {};
  }
  return fault;
}

}  // namespace emulation

// The kernels are compiled with -fsanitize=kernel-address, which calls these before each access.
#define CHECKED_ACCESS(size)                                                            \
  extern "C" void __asan_load##size##_noabort(void* at) { emulation::check(at, size); } \
  extern "C" void __asan_store##size##_noabort(void* at) { emulation::check(at, size); }
CHECKED_ACCESS(1)
CHECKED_ACCESS(2)
CHECKED_ACCESS(4)
CHECKED_ACCESS(8)
CHECKED_ACCESS(16)
extern "C" void __asan_loadN_noabort(void* at, std::size_t size) { emulation::check(at, size); }
extern "C" void __asan_storeN_noabort(void* at, std::size_t size) { emulation::check(at, size); }
extern "C" void __asan_handle_no_return() {}
