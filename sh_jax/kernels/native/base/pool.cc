#include "base/pool.h"

#if !defined(_WIN32)
#include <pthread.h>
#endif

#include <chrono>
#include <condition_variable>
#include <deque>
#include <mutex>

namespace sh {
namespace {

using Work = std::function<void()>;
using Clock = std::chrono::steady_clock;

// Waking a helper takes about as long as a single query, so it stays awake between the calls of
// a run.
constexpr auto kSpinTime = std::chrono::microseconds(200);
constexpr double kCyclesPerThread = 5e4;
// Short calls leave spent offers in the queue for as long as a long call holds every helper.
constexpr size_t kLongestQueue = 1024;

class Pool {
 public:
  // Offers work to at most `most_helpers` threads. An offer may be dropped, since the caller of
  // run_tasks does whatever no helper takes.
  void offer(Work work, int64_t most_helpers) noexcept {
    std::unique_lock<std::mutex> lock(mutex_);
    if (queue_.size() >= kLongestQueue) return;
    try {
      queue_.push_back(std::move(work));
      queued_ = queue_.size();
      if (queued_ > spinning_ + sleeping_ && helpers_ < most_helpers) start_helper();
    } catch (const std::exception&) {  // Out of memory or of threads.
    }
    const bool must_wake = queued_ > spinning_;
    lock.unlock();
    if (must_wake) offered_.notify_one();
  }

 private:
  void start_helper() {
    std::thread([this] {
      for (;;) take()();
    }).detach();
    ++helpers_;
  }

  Work take() {
    std::unique_lock<std::mutex> lock(mutex_);
    while (queue_.empty()) {
      spin(lock);
      if (!queue_.empty()) break;
      ++sleeping_;
      offered_.wait(lock);
      --sleeping_;
    }
    Work work = std::move(queue_.front());
    queue_.pop_front();
    queued_ = queue_.size();
    return work;
  }

  // Lets go of the lock until there is work or the time is up. It only tries the lock meanwhile,
  // because waiting for it would put the thread to sleep.
  void spin(std::unique_lock<std::mutex>& lock) {
    ++spinning_;
    lock.unlock();
    const auto deadline = Clock::now() + kSpinTime;
    while (Clock::now() < deadline) {
      if (queued_ > 0 && lock.try_lock()) break;
      std::this_thread::yield();
    }
    if (!lock.owns_lock()) lock.lock();
    --spinning_;
  }

  std::mutex mutex_;
  std::condition_variable offered_;
  std::deque<Work> queue_;
  std::atomic<int64_t> queued_{0};  // The queue's size, to be read without the lock.
  int64_t helpers_ = 0, spinning_ = 0, sleeping_ = 0;
};

// Never freed, since its helpers outlive main. A forked child abandons its parent's pool, whose
// helpers are gone and whose lock may be held.
Pool* pool = [] {
#if !defined(_WIN32)
  pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
#endif
  return new Pool;
}();

}  // namespace

Threads host_threads(int64_t count) {
  const auto schedule = [count](Work work) { pool->offer(std::move(work), count - 1); };
  return {std::max<int64_t>(count, 1), schedule, kCyclesPerThread};
}

}  // namespace sh
