// Small graphs, one in each lane. Compiled for each instruction set, in double precision.
#include <type_traits>

#include "../graph/small_graph.h"
#include "buffer.h"
#include "entry.h"
#include "simd.h"
#include "threads.h"
#include "watch.h"

namespace ts {
namespace {

struct OneThread {
  static constexpr int run = 4;

  template <class F>
  TS_INLINE void each(int begin, int end, F f) const {
    for (int i = begin; i < end; ++i) f(i);
  }
  TS_INLINE void wait() const {}
  TS_INLINE bool owns(int) const { return true; }
};

// Isolated nodes are added, which add only zeros to each sum.
int padded(int size) { return (size + OneThread::run - 1) / OneThread::run * OneThread::run; }

template <bool for_gradient>
Outcome run(const SmallGraphsJob& job, int threads) {
  using T = std::conditional_t<for_gradient, Dual<Vector<double>>, Vector<double>>;
  constexpr int lanes = kLanes<double>;
  const Index count = job.items * job.components;
  WorkQueue queue{count, lanes};
  Watch watch;
  bool lacks_memory = false;
  in_parallel(count > lanes ? threads : 1, [&] {
    const Buffer<T> triangle(small_workspace(padded(job.sizes[0])));
    if (!triangle.data) return __atomic_store_n(&lacks_memory, true, __ATOMIC_RELAXED);
    SmallScratch scratch[lanes];
    SmallGraph<lanes, for_gradient> graphs[lanes];
    for (Index first, end; !watch.is_stopped() && queue.take(first, end);) {
      const int size = padded(job.sizes[first / job.items]);  // The first is the largest.
      for (int i = 0; i < packed_length(size); ++i) triangle.data[i] = T{};
      for (int lane = 0; lane < end - first; ++lane) {
        double* own = reinterpret_cast<double*>(triangle.data) + lane;
        graphs[lane] = {job, first + lane, own, size, scratch + lane};
        graphs[lane].load(OneThread{});
      }
      weights_to_resistances(OneThread{}, triangle.data, size);
      for (int lane = 0; lane < end - first; ++lane) graphs[lane].store(OneThread{});
    }
  });
  return lacks_memory ? kOutOfMemory : kDone;
}

}  // namespace

Outcome TS_ISA::TS_KERNEL(int for_gradient, const void* data, int threads) {
  const SmallGraphsJob& job = *static_cast<const SmallGraphsJob*>(data);
  return for_gradient ? run<true>(job, threads) : run<false>(job, threads);
}

}  // namespace ts
