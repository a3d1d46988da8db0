// Threads, cancellation and the parallel primitives. Results never depend on the thread count.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <cstdlib>
#include <exception>
#include <mutex>
#include <new>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "cpu/base/thread_pool.h"

namespace o2m {

struct Cancelled {};

struct Job {
  explicit Job(int thread_count) : threads(std::max(1, thread_count)) {}
  void check() const {
    if (cancelled.load(std::memory_order_relaxed)) throw Cancelled{};
  }

  const int threads;
  std::atomic<bool> cancelled{false};
  alignas(64) std::atomic<std::int64_t> progress{0};
  alignas(64) ThreadPool pool;
};

// Leaves new elements unset, so that the threads that fill a buffer also take its page faults.
template <class T>
struct UnsetAllocator {
  using value_type = T;
  UnsetAllocator() = default;
  template <class U>
  UnsetAllocator(const UnsetAllocator<U>&) {}

  T* allocate(std::size_t count) {
    const std::size_t bytes = count * sizeof(T);
    void* memory = ::operator new(bytes, alignment(bytes));
#ifdef __linux__
    if (bytes >= kHugePage) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
    return static_cast<T*>(memory);
  }
  void deallocate(T* memory, std::size_t count) { ::operator delete(memory, alignment(count * sizeof(T))); }
  template <class U>
  void construct(U* at) {
    ::new (static_cast<void*>(at)) U;
  }
  bool operator==(const UnsetAllocator&) const { return true; }
  bool operator!=(const UnsetAllocator&) const { return false; }

 private:
  static constexpr std::size_t kHugePage = 2 << 20;
  static std::align_val_t alignment(std::size_t bytes) { return std::align_val_t(bytes >= kHugePage ? kHugePage : 64); }
};

template <class T>
using Buffer = std::vector<T, UnsetAllocator<T>>;

template <class Container>
void release(Container& container) {
  Container().swap(container);
}

// `assign` would go through the allocator, one element at a time.
inline void assign_zeros(Buffer<double>& buffer, std::size_t size) {
  if (buffer.capacity() < size) buffer.clear();
  buffer.resize(size);
  std::fill_n(buffer.data(), size, 0.0);
}

template <class Container>
void grow_to(Container& container, std::size_t size) {
  if (container.size() < size) container.resize(size + size / 2);
}

// Runs `work()` on up to `count` threads. The first failure cancels the job and is thrown again here.
template <class Work>
void run_workers(Job& job, std::size_t count, const Work& work) {
  std::exception_ptr failure;
  std::mutex mutex;
  const auto guarded = [&] {
    try {
      work();
    } catch (const Cancelled&) {
    } catch (...) {
      const std::lock_guard lock(mutex);
      if (!failure) failure = std::current_exception();
      job.cancelled = true;
    }
  };
  job.pool.run(std::max<std::size_t>(count, 1) - 1, guarded);
  if (failure) std::rethrow_exception(failure);
  job.check();
}

// Calls `work(tools, task)`, where each thread has its own tools from `make_tools()`.
template <class MakeTools, class Work>
void for_each_task_with(Job& job, std::size_t tasks, const MakeTools& make_tools, const Work& work) {
  std::atomic<std::size_t> next{0};
  run_workers(job, std::min<std::size_t>(job.threads, tasks), [&] {
    decltype(auto) tools = make_tools();
    for (std::size_t task; (task = next++) < tasks;) {
      job.check();
      work(tools, task);
    }
  });
}

template <class Work>
void for_each_task(Job& job, std::size_t tasks, const Work& work) {
  for_each_task_with(job, tasks, [] { return 0; }, [&](int, std::size_t task) { work(task); });
}

constexpr std::size_t kSlice = 2048;
inline std::size_t slices_of(std::size_t count) { return (count + kSlice - 1) / kSlice; }

// Calls `work(slice, begin, end)` on fixed slices of [0, count).
template <class Work>
void for_each_slice(Job& job, std::size_t count, const Work& work) {
  for_each_task(job, slices_of(count),
                [&](std::size_t slice) { work(slice, slice * kSlice, std::min(count, (slice + 1) * kSlice)); });
}

template <class Work>
void for_each_index(Job& job, std::size_t count, const Work& work) {
  for_each_slice(job, count, [&](std::size_t, std::size_t begin, std::size_t end) {
    for (std::size_t index = begin; index < end; ++index) work(index);
  });
}

// Everything that `work(begin, end, found)` appends for the slices of [0, count), in their order.
template <class T, class Work>
std::vector<T> collect_slices(Job& job, std::size_t count, const Work& work) {
  std::vector<std::vector<T>> parts(slices_of(count));
  for_each_slice(job, count,
                 [&](std::size_t slice, std::size_t begin, std::size_t end) { work(begin, end, parts[slice]); });
  std::size_t total = 0;
  for (const auto& part : parts) total += part.size();
  std::vector<T> all;
  all.reserve(total);
  for (const auto& part : parts) all.insert(all.end(), part.begin(), part.end());
  return all;
}

// The same for `work(index, found)`.
template <class T, class Work>
std::vector<T> collect(Job& job, std::size_t count, const Work& work) {
  return collect_slices<T>(job, count, [&](std::size_t begin, std::size_t end, std::vector<T>& found) {
    for (std::size_t index = begin; index < end; ++index) work(index, found);
  });
}

// `count + 1` offsets: where each item starts, when item `index` takes `size_of(index)` places.
template <class SizeOf>
Buffer<std::uint32_t> running_total(Job& job, std::size_t count, const SizeOf& size_of) {
  Buffer<std::uint32_t> starts(count + 1);
  std::vector<std::uint32_t> before(slices_of(count) + 1);
  for_each_slice(job, count, [&](std::size_t slice, std::size_t begin, std::size_t end) {
    std::uint32_t total = 0;
    for (std::size_t index = begin; index < end; ++index) starts[index + 1] = total += std::uint32_t(size_of(index));
    before[slice + 1] = total;
  });
  for (std::size_t slice = 1; slice < before.size(); ++slice) before[slice] += before[slice - 1];
  starts[0] = 0;
  for_each_index(job, count, [&](std::size_t index) { starts[index + 1] += before[index / kSlice]; });
  return starts;
}

template <class T>
struct Buckets {
  std::size_t count() const { return starts.size() - 1; }
  T* begin(std::size_t bucket) { return items.data() + starts[bucket]; }
  T* end(std::size_t bucket) { return items.data() + starts[bucket + 1]; }

  Buffer<T> items;
  std::vector<std::size_t> starts;
};

// A stable counting sort. `produce(task, put)` calls `put(bucket, item)`, and is run twice.
template <class T, class Produce>
Buckets<T> distribute(Job& job, std::size_t tasks, std::size_t buckets, const Produce& produce) {
  const std::size_t groups = std::min<std::size_t>(tasks, 4 * job.threads);
  std::vector<std::vector<std::size_t>> cursors(groups);
  const auto run_group = [&](std::size_t group, const auto& put) {
    for (std::size_t task = group * tasks / groups; task < (group + 1) * tasks / groups; ++task) produce(task, put);
  };
  for_each_task(job, groups, [&](std::size_t group) {
    cursors[group].resize(buckets);
    std::size_t* sizes = cursors[group].data();
    run_group(group, [sizes](std::size_t bucket, const T&) { ++sizes[bucket]; });
  });
  Buckets<T> result;
  std::size_t total = 0;
  for (std::size_t bucket = 0; bucket < buckets; ++bucket) {
    result.starts.push_back(total);
    for (auto& cursor : cursors) {
      std::swap(cursor[bucket], total);
      total += cursor[bucket];
    }
  }
  result.starts.push_back(total);
  result.items.resize(total);
  for_each_task(job, groups, [&](std::size_t group) {
    std::size_t* cursor = cursors[group].data();
    T* items = result.items.data();
    run_group(group, [=](std::size_t bucket, const T& item) { items[cursor[bucket]++] = item; });
  });
  return result;
}

// The same for items that come one or more from each index of [0, count).
template <class T, class Produce>
Buckets<T> distribute_indices(Job& job, std::size_t count, std::size_t buckets, const Produce& produce) {
  return distribute<T>(job, slices_of(count), buckets, [&](std::size_t slice, const auto& put) {
    const std::size_t end = std::min(count, (slice + 1) * kSlice);
    for (std::size_t index = slice * kSlice; index < end; ++index) produce(index, put);
  });
}

}  // namespace o2m
