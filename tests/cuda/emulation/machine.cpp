// The emulated GPU's threads. Several thread blocks are resident at once. A warp of any of them is picked at random,
// and its lanes run in a random order, each until a barrier or, at random, an atomic or any other access to memory.
#undef _FORTIFY_SOURCE  // it forbids jumping between stacks
#include "machine.h"

#include <link.h>
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <random>
#include <vector>

extern "C" {
// The shared memory of the running thread's block.
__attribute__((visibility("hidden"))) char* shared_window;
// In float32 and float64. The kernels' assembly is edited to add to these.
__attribute__((visibility("hidden"))) unsigned long long counted_operations[2];
}

namespace emulation {
namespace {

constexpr std::size_t kStackBytes = 32 * 1024 + 320;  // not a power of two, which would crowd one cache set
constexpr unsigned kMostThreads = 256, kResident = 3;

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
  Fiber lanes[32];
  Barrier barrier;
  unsigned long long offers[2][32];  // alternating, since a fast lane reaches the next exchange early
  unsigned block, live;
};

struct Block {
  Warp warps[kMostThreads / 32];
  Barrier barrier;
  unsigned live;
};

// All in this library's image, which kernels may read; the host's heap and stack are not.
alignas(64) char stacks[kResident][kMostThreads][kStackBytes];
// Each block's has as much again on each side, which no kernel may touch.
alignas(64) char shared[2 * kResident + 1][kMostSharedBytes];
Block blocks[kResident];
Warp* warp = nullptr;
Fiber* current = nullptr;
jmp_buf scheduler;
const std::function<void()>* body;
std::size_t shared_size;
std::string fault;
std::minstd_rand chance(1);
Work* counts = nullptr;
unsigned step = 0, accesses_left = 1;
long long torn_space = 0;

struct Range {
  std::uintptr_t begin, end;
  bool holds(const void* at) const { return std::uintptr_t(at) - begin < end - begin; }
};

const Range image = [] {
  Range found = {std::uintptr_t(blocks), 0};
  dl_iterate_phdr(
      [](dl_phdr_info* info, std::size_t, void* data) {
        Range range = {info->dlpi_addr, 0};
        for (int at = 0; at < info->dlpi_phnum; ++at)
          range.end = std::max(range.end, range.begin + info->dlpi_phdr[at].p_vaddr + info->dlpi_phdr[at].p_memsz);
        if (!range.holds(blocks)) return 0;
        *static_cast<Range*>(data) = range;
        return 1;
      },
      &found);
  return found;
}();
const Range all_shared = {std::uintptr_t(shared), std::uintptr_t(shared) + sizeof shared};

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
    --warp->live;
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
  start.uc_stack = {stacks[warp->block][fiber.registers.thread.x], 0, kStackBytes};
  makecontext(&start, fiber_main, 0);
  setcontext(&start);
}

void admit(unsigned place, unsigned index, unsigned grid, unsigned threads, std::vector<Warp*>& running) {
  Block& block = blocks[place];
  std::memset(shared[2 * place + 1], 0xff, shared_size);
  block.live = threads / 32;
  for (unsigned thread = 0; thread < threads; ++thread) {
    Warp& own = block.warps[thread / 32];
    own.lanes[thread % 32].registers = {{thread, 0, 0}, {index, 0, 0}, {threads, 1, 1}, {grid, 1, 1}};
    own.lanes[thread % 32].finished = false;
    own.block = place;
    own.live = 32;
    if (thread % 32 == 0) running.push_back(&own);
  }
}

// False if all of its lanes wait.
bool advance(Warp& picked) {
  warp = &picked;
  shared_window = shared[2 * picked.block + 1];
  ++step;
  bool moved = false;
  unsigned long long busiest = 0;
  for (unsigned turn = 0, lane = chance(), stride = chance() | 1; turn < 32 && fault.empty(); ++turn, lane += stride) {
    Fiber& fiber = picked.lanes[lane % 32];
    if (fiber.finished || (fiber.waits_on && fiber.waits_on->generation == fiber.waits_past)) continue;
    counted_operations[0] = counted_operations[1] = 0;
    resume(fiber);
    moved = true;
    if (!counts) continue;
    counts->narrow += counted_operations[0];
    counts->wide += counted_operations[1];
    busiest = std::max(busiest, counted_operations[0] + counted_operations[1]);
  }
  if (counts) counts->offered += 32 * busiest;
  return moved;
}

void check(const void* at, std::size_t size) {
  if (!current) return;
  if (all_shared.holds(at)) {
    const std::size_t offset = static_cast<const char*>(at) - shared_window;
    if (offset >= shared_size || offset + size > shared_size) fail("illegal address");
  } else if (image.holds(at)) {
    return;
  } else if (!is_allocated(at, size)) {
    fail("illegal address");
  } else if (counts) {
    counts->global_bytes += 32 * stamp_sector(at, step);
  }
  if (counts || --accesses_left) return;
  accesses_left = 1 + chance() % 1024;
  yield();
}

}  // namespace

const Registers& registers() { return current->registers; }

const unsigned long long* exchange(unsigned mask, unsigned long long offer) {
  if (mask != ~0u) fail("only whole warps are emulated");
  unsigned long long* offers = warp->offers[warp->barrier.generation & 1];
  offers[current->registers.thread.x % 32] = offer;
  wait_at(warp->barrier, 32);
  return offers;
}

void block_barrier() { wait_at(blocks[warp->block].barrier, current->registers.block_size.x); }

void before_atomic(const void* at, std::size_t size) {
  check(at, size);
  if (!counts && chance() & 1) yield();
}

void within_atomic(const void* at) {
  if (torn_space == (all_shared.holds(at) ? 1 : 2)) yield();
}

std::string launch(const std::function<void()>& thread, unsigned grid, unsigned threads, std::size_t shared_bytes,
                   Work& work) {
  if (!grid || !threads || threads % 32 || threads > kMostThreads || shared_bytes > kMostSharedBytes)
    return "invalid launch configuration";
  body = &thread;
  shared_size = shared_bytes;
  counts = setting("EMULATED_GPU_COUNTS", 0) ? &work : nullptr;
  torn_space = setting("EMULATED_GPU_TEARS", 0);
  fault.clear();
  std::vector<unsigned> waiting(grid);
  std::iota(waiting.begin(), waiting.end(), 0);
  std::shuffle(waiting.begin(), waiting.end(), chance);
  std::vector<Warp*> running;
  const auto admit_next = [&](unsigned place) {
    if (waiting.empty()) return;
    admit(place, waiting.back(), grid, threads, running);
    waiting.pop_back();
  };
  for (unsigned place = 0; place < kResident; ++place) admit_next(place);

  while (!running.empty() && fault.empty()) {
    std::size_t at = chance() % running.size(), tried = 0;
    while (tried < running.size() && !advance(*running[at])) at = (at + 1) % running.size(), ++tried;
    if (tried == running.size()) fault = "deadlock: threads wait at a barrier that others never reach";
    if (warp->live) continue;
    running.erase(running.begin() + at);
    if (!--blocks[warp->block].live) admit_next(warp->block);
  }
  current = nullptr;
  if (!fault.empty()) std::memset(blocks, 0, sizeof blocks);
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
