// Spreads tasks over a thread pool: XLA's, or the one in pool.h.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <functional>
#include <memory>
#include <new>
#include <optional>
#include <thread>

namespace sh {

struct Threads {
  int64_t count = 1;
  std::function<void(std::function<void()>)> schedule;
  double cycles_per_thread = 2e5;  // The least work that pays for waking one.

  // No more threads than `cycles` of work can pay for.
  Threads worth(double cycles) const {
    const double affordable = std::clamp<double>(cycles / cycles_per_thread, 1, count);
    return {static_cast<int64_t>(affordable), schedule, cycles_per_thread};
  }
};

// Runs worker(task) for every task, with one Worker(job) for each thread that takes part.
//
// The caller works too, and then waits only for tasks that a running thread has claimed. It never
// waits for the pool's queue, so it cannot deadlock when it is one of the pool's own threads. A
// helper that starts late finds no task and touches nothing but the shared counters.
template <class Worker, class Job>
void run_tasks(const Threads& threads, int64_t tasks, const Job& job) {
  struct Progress {
    std::atomic<int64_t> claimed{0}, finished{0};
    std::atomic<bool> out_of_memory{false};
  };
  const auto progress = std::make_shared<Progress>();
  const auto work = [progress, tasks, job = &job] {
    std::optional<Worker> worker;
    int64_t done = 0;
    for (int64_t task; (task = progress->claimed++) < tasks; ++done) {
      try {
        if (!worker) worker.emplace(*job);
        (*worker)(task);
      } catch (const std::bad_alloc&) {
        progress->out_of_memory = true;
      }
    }
    worker.reset();
    progress->finished += done;
  };
  for (int64_t helper = 1; helper < std::min(threads.count, tasks); ++helper)
    threads.schedule(work);
  work();
  while (progress->finished < tasks) std::this_thread::yield();
  if (progress->out_of_memory) throw std::bad_alloc();
}

}  // namespace sh
