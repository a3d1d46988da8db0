// Threads that last for one call from Python, such as a march or an assembly. Many of its phases take
// a millisecond, and a thread started for each would often still be waiting for a core when it ends.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

namespace o2m {

// Totals over all pools, in nanoseconds, from which the benchmark finds how long cores go without work.
struct Waiting {
  std::atomic<std::int64_t> spinning{0};  // processor time that was spent waiting
  std::atomic<std::int64_t> idle{0};      // by threads that had run out of tasks while others had not
};
extern Waiting time_lost;

class ThreadPool {
 public:
  ~ThreadPool();

  // Calls `work`, which must not throw, here and on up to `helpers` other threads. A helper that
  // comes after this thread's call has returned is left out, so `work` must take tasks from a queue.
  void run(std::size_t helpers, const std::function<void()>& work);

 private:
  void serve();
  void work_timed();
  template <class Ready>
  void await(const Ready& ready);
  void announce();

  std::vector<std::thread> threads_;
  const std::function<void()>* work_ = nullptr;
  std::atomic<int> places_{0}, busy_{0};
  std::atomic<std::int64_t> worked_{0};
  std::atomic<bool> dismissed_{false};
  std::mutex mutex_;
  std::condition_variable changed_;
};

}  // namespace o2m
