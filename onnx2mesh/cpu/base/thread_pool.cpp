#include "cpu/base/thread_pool.h"

#include <chrono>
#include <system_error>

namespace o2m {

// Stays awake for a moment first: a sleeper is often woken on its waker's core.
template <class Ready>
void ThreadPool::await(const Ready& ready) {
  const auto bedtime = std::chrono::steady_clock::now() + std::chrono::milliseconds(5);
  while (std::chrono::steady_clock::now() < bedtime) {
    if (ready()) return;
    std::this_thread::yield();
  }
  std::unique_lock lock(mutex_);
  changed_.wait(lock, ready);
}

void ThreadPool::announce() {
  const std::lock_guard lock(mutex_);
  changed_.notify_all();
}

void ThreadPool::serve() {
  while (!dismissed_) {
    // Counted as busy before it takes a place, so that `run` cannot return in between.
    ++busy_;
    int places = places_;
    while (places > 0 && !places_.compare_exchange_weak(places, places - 1)) continue;
    if (places > 0) (*work_)();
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
  work_ = &work;
  places_ = int(helpers);
  announce();
  work();
  places_ = 0;
  await([&] { return busy_ == 0; });
}

ThreadPool::~ThreadPool() {
  dismissed_ = true;
  announce();
  for (std::thread& thread : threads_) thread.join();
}

}  // namespace o2m
