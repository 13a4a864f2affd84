// The threads that CPU kernels run on.
#pragma once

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

}  // namespace
}  // namespace ts
