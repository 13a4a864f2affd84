// The threads that CPU kernels run on.
#pragma once

#include <pthread.h>

namespace ts {

// Runs task(context) on the calling thread and on up to threads - 1 others, and returns when all
// that started have finished. Tasks share out their work themselves, as fewer may start.
void run_in_parallel(int threads, void (*task)(void*), void* context);

// Borrows the threads of an OpenMP runtime, given the address of its GOMP_parallel. Its idle
// threads spin for a while after each of its loops, and would take cores from threads of our own.
void borrow_openmp(void* gomp_parallel);

namespace {

// Shares out the range [0, count) in pieces.
struct WorkQueue {
  long long count, piece, next = 0;

  bool take(long long& begin, long long& end) {
    begin = __atomic_fetch_add(&next, piece, __ATOMIC_RELAXED);
    end = begin + piece < count ? begin + piece : count;
    return begin < count;
  }
};

template <class Task>
void in_parallel(int threads, Task task) {
  run_in_parallel(threads, [](void* context) { (*static_cast<Task*>(context))(); }, &task);
}

// f(i) for each i < count. Each thread starts on a range of its own, which tends to be in its
// cache from the loop before, and then helps with the others.
template <class F>
void in_ranges(int threads, long long count, long long piece, F f) {
  constexpr int kMostRanges = 32;
  if (count <= piece) threads = 1;
  struct alignas(64) Range {
    long long next;
  } ranges[kMostRanges];
  const int parts = threads < kMostRanges ? threads : kMostRanges;
  for (int part = 0; part < parts; ++part) ranges[part].next = count * part / parts;
  const pthread_t caller = pthread_self();
  int arrived = 0;
  in_parallel(threads, [&] {
    const bool calls = pthread_equal(pthread_self(), caller);
    const int own = calls ? 0 : __atomic_add_fetch(&arrived, 1, __ATOMIC_RELAXED);
    for (int turn = 0; turn < parts; ++turn) {
      const int part = (own + turn) % parts;
      const long long end = count * (part + 1) / parts;
      for (long long i;
           (i = __atomic_fetch_add(&ranges[part].next, piece, __ATOMIC_RELAXED)) < end;) {
        for (const long long last = i + piece; i < last && i < end; ++i) f(i);
      }
    }
  });
}

}  // namespace
}  // namespace ts
