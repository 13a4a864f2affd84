#include "threads.h"

#include <pthread.h>
#include <time.h>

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

// Borrowing OpenMP's threads pays only while they spin: its barrier waits for every one of them,
// which takes milliseconds if one is asleep or off its core. So one of them is watched.
class OpenMpTeam {
 public:
  bool run(GompParallel parallel, int threads, void (*task)(void*), void* context) {
#ifdef __linux__
    timespec before, after;
    if (watching_ && clock_gettime(clock_, &before) == 0 && clock_gettime(clock_, &after) == 0) {
      if (before.tv_nsec == after.tv_nsec) return false;
    }
    task_ = task;
    context_ = context;
    caller_ = pthread_self();
    parallel(enter, this, unsigned(threads), 0);
    return true;
#else
    return (void)parallel, (void)threads, (void)task, (void)context, false;
#endif
  }

#ifdef __linux__
 private:
  static void enter(void* self) {
    OpenMpTeam& team = *static_cast<OpenMpTeam*>(self);
    clockid_t clock;
    if (!pthread_equal(pthread_self(), team.caller_) &&
        pthread_getcpuclockid(pthread_self(), &clock) == 0) {
      team.clock_ = clock;
      team.watching_ = true;
    }
    team.task_(team.context_);
  }

  void (*task_)(void*) = nullptr;
  void* context_ = nullptr;
  pthread_t caller_{};
  std::atomic<clockid_t> clock_{};
  std::atomic<bool> watching_{false};
#endif
};

// OpenMP keeps a team for each thread that calls it.
thread_local OpenMpTeam openmp_team;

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
    const GompParallel parallel = openmp;
    if (parallel && openmp_team.run(parallel, threads, task, context)) return;
    if (pool->run(threads - 1, task, context)) return;
  }
  task(context);
}

}  // namespace ts
