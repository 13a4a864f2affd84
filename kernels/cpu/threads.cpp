#include "threads.h"

#include <pthread.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <system_error>
#include <thread>

namespace ts {
namespace {

// Waking a sleeping thread takes longer than a small batch, so threads look for work this long.
constexpr std::chrono::microseconds kSpin{200};

template <class Condition>
bool spin_until(Condition condition) {
  const auto deadline = std::chrono::steady_clock::now() + kSpin;
  while (!condition()) {
    if (std::chrono::steady_clock::now() > deadline) return false;
    std::this_thread::yield();
  }
  return true;
}

class Pool {
 public:
  // The pool serves one caller at a time. Another one gets false, and works alone.
  bool run(int helpers, void (*task)(void*), void* context) {
    std::unique_lock<std::mutex> owner(owner_, std::try_to_lock);
    if (!owner) return false;
    grow(helpers);
    {
      std::lock_guard<std::mutex> lock(state_);
      task_ = task;
      context_ = context;
      vacancies_ = helpers;
    }
    posted_.notify_all();
    task(context);
    {
      // Helpers that have not started by now have nothing left to do.
      std::lock_guard<std::mutex> lock(state_);
      vacancies_ = 0;
    }
    const auto idle = [&] { return running_ == 0; };
    if (!spin_until(idle)) {
      std::unique_lock<std::mutex> lock(state_);
      finished_.wait(lock, idle);
    }
    return true;
  }

 private:
  void grow(int helpers) {
    try {
      for (; size_ < helpers; ++size_) std::thread([this] { serve(); }).detach();
    } catch (const std::system_error&) {
      // The system allows no more threads; those that exist do the work.
    }
  }

  void serve() {
    const auto wanted = [&] { return vacancies_ > 0; };
    for (;;) {
      spin_until(wanted);
      std::unique_lock<std::mutex> lock(state_);
      posted_.wait(lock, wanted);
      --vacancies_;
      ++running_;
      lock.unlock();
      task_(context_);
      lock.lock();
      if (--running_ == 0) finished_.notify_one();
    }
  }

  std::mutex owner_, state_;
  std::condition_variable posted_, finished_;
  std::atomic<int> vacancies_{0}, running_{0};
  void (*task_)(void*) = nullptr;
  void* context_ = nullptr;
  int size_ = 0;
};

using GompParallel = void (*)(void (*)(void*), void*, unsigned, unsigned);
std::atomic<GompParallel> openmp{nullptr};

// Pools are never destroyed: their threads outlive static destructors.
Pool* pool = new Pool;

// A forked child has none of its parent's threads, and GNU OpenMP would wait for them forever.
[[maybe_unused]] const int fork_handler = pthread_atfork(nullptr, nullptr, [] {
  openmp = nullptr;
  pool = new Pool;
});

}  // namespace

void borrow_openmp(void* gomp_parallel) { openmp = reinterpret_cast<GompParallel>(gomp_parallel); }

void run_in_parallel(int threads, void (*task)(void*), void* context) {
  if (threads > 1) {
    if (const GompParallel parallel = openmp) return parallel(task, context, unsigned(threads), 0);
    if (pool->run(threads - 1, task, context)) return;
  }
  task(context);
}

}  // namespace ts
