#include "cpu/base/thread_pool.h"

#include <chrono>
#include <ctime>
#include <system_error>

namespace o2m {

namespace {

std::int64_t now() { return std::chrono::nanoseconds(std::chrono::steady_clock::now().time_since_epoch()).count(); }

std::int64_t processor_time() {
#ifdef CLOCK_THREAD_CPUTIME_ID
  timespec time{};
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
  return time.tv_sec * std::int64_t(1'000'000'000) + time.tv_nsec;
#else
  return now();
#endif
}

}  // namespace

Waiting time_lost;

// Stays awake for a moment first: a sleeper is often woken on its waker's core.
template <class Ready>
void ThreadPool::await(const Ready& ready) {
  const std::int64_t bedtime = now() + 5'000'000, start = processor_time();
  while (!ready() && now() < bedtime) std::this_thread::yield();
  time_lost.spinning += processor_time() - start;
  if (ready()) return;
  std::unique_lock lock(mutex_);
  changed_.wait(lock, ready);
}

void ThreadPool::announce() {
  const std::lock_guard lock(mutex_);
  changed_.notify_all();
}

void ThreadPool::work_timed() {
  const std::int64_t start = now();
  (*work_)();
  worked_ += now() - start;
}

void ThreadPool::serve() {
  while (!dismissed_) {
    // Counted as busy before it takes a place, so that `run` cannot return in between.
    ++busy_;
    int places = places_;
    while (places > 0 && !places_.compare_exchange_weak(places, places - 1)) continue;
    if (places > 0) work_timed();
    if (--busy_ == 0) announce();
    await([&] { return places_ > 0 || dismissed_; });
  }
}

void ThreadPool::run(std::size_t helpers, const std::function<void()>& work) {
  if (!helpers) return work();
  try {
    while (threads_.size() < helpers) threads_.emplace_back([this] { serve(); });
  } catch (const std::system_error&) {
    // The system has no more threads to give; those that started share the work.
  }
  const std::int64_t start = now();
  work_ = &work;
  places_ = int(helpers);
  announce();
  work_timed();
  places_ = 0;
  await([&] { return busy_ == 0; });
  time_lost.idle += (now() - start) * std::int64_t(helpers + 1) - worked_.exchange(0);
}

ThreadPool::~ThreadPool() {
  dismissed_ = true;
  announce();
  for (std::thread& thread : threads_) thread.join();
}

}  // namespace o2m
