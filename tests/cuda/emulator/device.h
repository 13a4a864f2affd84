// Runs CUDA source on the host: one fiber per CUDA thread, one block at a time.
//
// Fibers switch only at barriers and shuffles. Under TSan each is a thread of its own, ordered
// only by __syncthreads and __syncwarp, so a missing barrier is a reported race. Under ASan the
// shared memory past what the launch asked for is poisoned.
#pragma once

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#define ON_TSAN(statement) statement
#else
#define ON_TSAN(statement)
#endif
#include <sanitizer/asan_interface.h>

#define __CUDACC__
#define __device__
#define __global__
#define __shared__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(bytes)
#define UNWATCHED __attribute__((no_sanitize("thread", "address"), noinline))

alignas(16) unsigned char ts_shared[64 * 1024];

namespace emulator {

constexpr int kMostThreads = 1024, kStackBytes = 256 * 1024;

struct Barrier {
  int arrived;
  short waiting[kMostThreads];
  char phases[2];  // the addresses on which TSan orders alternate passages
  int passages;
};

struct Fiber {
  ucontext_t context;
  void* jump[5];
  bool started;
  char* stack;
  void* tsan;
  alignas(8) unsigned char exchanged[8];
};

struct {
  Fiber fibers[kMostThreads], scheduler;
  Barrier block, groups[2 * kMostThreads];  // numbered as in a binary heap for each warp
  int ready[kMostThreads], head, queued, current, finished;
  unsigned block_index, blocks, threads;
  void (*kernel)(void*);
  void* argument;
  bool trapped;
  char launch_order;
} state;

UNWATCHED void enqueue(int thread) {
  state.ready[(state.head + state.queued++) % kMostThreads] = thread;
}

// swapcontext makes a system call each time, so ucontext serves only to enter a new stack.
UNWATCHED void resume(Fiber& fiber) {
  if (fiber.started) __builtin_longjmp(fiber.jump, 1);
  fiber.started = true;
  setcontext(&fiber.context);
}

UNWATCHED void transfer(Fiber& from, Fiber& to) {
  ON_TSAN(__tsan_switch_to_fiber(to.tsan, __tsan_switch_to_fiber_no_sync));
  if (!__builtin_setjmp(from.jump)) resume(to);
}

UNWATCHED void suspend() { transfer(state.fibers[state.current], state.scheduler); }

UNWATCHED void meet(Barrier& barrier, int count, bool orders_memory) {
  [[maybe_unused]] char* phase = &barrier.phases[barrier.passages % 2];
  ON_TSAN(if (orders_memory) __tsan_release(phase));
  barrier.waiting[barrier.arrived++] = state.current;
  if (barrier.arrived == count) {
    // Last in, first out, so that no fixed order of threads can hide a missing barrier.
    while (barrier.arrived) enqueue(barrier.waiting[--barrier.arrived]);
    barrier.passages += orders_memory;
  }
  suspend();
  ON_TSAN(if (orders_memory) __tsan_acquire(phase));
}

UNWATCHED void trap(const char* reason) {
  fprintf(stderr, "emulated thread %d of block %u: %s\n", state.current, state.block_index, reason);
  state.trapped = true;
  suspend();
}

// A mask is an aligned run of a power of two of threads.
UNWATCHED void meet_group(unsigned mask, bool orders_memory) {
  if (!(mask >> state.current % 32 & 1)) trap("a thread is missing from its own mask");
  const int count = __builtin_popcount(mask);
  meet(state.groups[state.current / 32 * 64 + (32 + __builtin_ctz(mask)) / count], count,
       orders_memory);
}

template <class T>
UNWATCHED T shuffle(unsigned mask, T value, int lane) {
  if (!(mask >> lane & 1)) trap("a shuffle reads a thread outside its mask");
  *reinterpret_cast<T*>(state.fibers[state.current].exchanged) = value;
  meet_group(mask, false);
  value = *reinterpret_cast<T*>(state.fibers[state.current / 32 * 32 + lane].exchanged);
  meet_group(mask, false);
  return value;
}

UNWATCHED unsigned ballot(unsigned mask, bool vote) {
  state.fibers[state.current].exchanged[0] = vote;
  meet_group(mask, false);
  unsigned ayes = 0;
  for (int lane = 0; lane < 32; ++lane)
    ayes |= unsigned(state.fibers[state.current / 32 * 32 + lane].exchanged[0] & 1) << lane;
  meet_group(mask, false);
  return ayes & mask;
}

// Fibers are kept from block to block, so that TSan's view of their stacks stays whole.
UNWATCHED void serve() {
  for (;;) {
    ON_TSAN(__tsan_acquire(&state.launch_order));
    state.kernel(state.argument);
    ON_TSAN(__tsan_release(&state.finished));
    ++state.finished;
    suspend();
  }
}

UNWATCHED void create(Fiber& fiber) {
  if (!fiber.stack) fiber.stack = static_cast<char*>(malloc(kStackBytes));
  getcontext(&fiber.context);
  fiber.context.uc_stack = {fiber.stack, 0, kStackBytes};
  makecontext(&fiber.context, serve, 0);
  fiber.started = false;
  ON_TSAN(fiber.tsan = __tsan_create_fiber(0));
}

UNWATCHED bool run_block() {
  state.finished = 0;
  for (unsigned thread = 0; thread < state.threads; ++thread) {
    if (!state.fibers[thread].stack) create(state.fibers[thread]);
    enqueue(thread);
  }
  ON_TSAN(__tsan_release(&state.launch_order));
  while (state.queued && !state.trapped) {
    state.current = state.ready[state.head];
    state.head = (state.head + 1) % kMostThreads;
    --state.queued;
    transfer(state.scheduler, state.fibers[state.current]);
  }
  ON_TSAN(__tsan_acquire(&state.finished));
  if (state.finished == int(state.threads)) return true;
  if (!state.trapped)
    fprintf(stderr, "emulated block %u: deadlock at a barrier\n", state.block_index);
  for (Fiber& fiber : state.fibers) free(fiber.stack);
  memset(static_cast<void*>(&state), 0, sizeof state);
  return false;
}

struct Dimension {
  unsigned x;
};
UNWATCHED Dimension thread_index() { return {unsigned(state.current)}; }
UNWATCHED Dimension block_index() { return {state.block_index}; }
UNWATCHED Dimension block_size() { return {state.threads}; }
UNWATCHED Dimension grid_size() { return {state.blocks}; }

UNWATCHED bool launch(void (*kernel)(void*), void* argument, unsigned blocks, unsigned threads,
                      unsigned shared_bytes) {
  state.kernel = kernel;
  state.argument = argument;
  state.blocks = blocks;
  state.threads = threads;
  state.scheduler.started = true;
  ON_TSAN(state.scheduler.tsan = __tsan_get_current_fiber());
  ASAN_UNPOISON_MEMORY_REGION(ts_shared, sizeof ts_shared);
  ASAN_POISON_MEMORY_REGION(ts_shared + shared_bytes, sizeof ts_shared - shared_bytes);
  for (state.block_index = 0; state.block_index < blocks; ++state.block_index) {
    memset(ts_shared, 0xff, shared_bytes);  // NaN, for whatever is read before it is written
    if (!run_block()) return false;
  }
  return true;
}

template <class Argument>
Argument argument_of(void (*)(Argument));

}  // namespace emulator

#define threadIdx emulator::thread_index()
#define blockIdx emulator::block_index()
#define blockDim emulator::block_size()
#define gridDim emulator::grid_size()

inline void __syncthreads() { emulator::meet(emulator::state.block, blockDim.x, true); }
inline void __syncwarp(unsigned mask) { emulator::meet_group(mask, true); }
inline unsigned __ballot_sync(unsigned mask, bool vote) { return emulator::ballot(mask, vote); }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline void __trap() { emulator::trap("__trap"); }

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int step) {
  return emulator::shuffle(mask, value, threadIdx.x % 32 ^ step);
}

template <class T>
T __shfl_sync(unsigned mask, T value, int lane) {
  return emulator::shuffle(mask, value, lane);
}

// What the stand-in for libcuda looks up and calls.
#define EMULATE(kernel)                                                           \
  extern "C" __attribute__((visibility("default"))) bool emulated_##kernel(       \
      void* argument, unsigned blocks, unsigned threads, unsigned shared_bytes) { \
    using Argument = decltype(emulator::argument_of(kernel));                     \
    const auto enter = [](void* data) { kernel(*static_cast<Argument*>(data)); }; \
    return emulator::launch(enter, argument, blocks, threads, shared_bytes);      \
  }
