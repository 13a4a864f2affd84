// Small graphs, a block to each and a thread to each node. It computes in double precision.
#include "../graph/small_graph.h"
#include "block.h"

namespace ts {
namespace {

struct Block {
  static constexpr int run = 1;

  // A thread has the same i in every loop.
  template <class F>
  TS_INLINE void each(int begin, int end, F f) const {
    TS_FOR (int i = threadIdx.x; i < end; i += blockDim.x) {
      if (i >= begin) f(i);
    }
  }
  TS_INLINE void wait() const { __syncthreads(); }
  TS_INLINE bool owns(int node) const { return node == int(threadIdx.x); }
};

template <class T>
TS_INLINE void run(const SmallGraphsJob& job) {
  const Block team;
  const int size = job.sizes[blockIdx.x / job.items];
  SmallScratch* scratch = reinterpret_cast<SmallScratch*>(ts_shared);
  T* triangle = reinterpret_cast<T*>(scratch + 1);
  team.each(0, size, [&](int v) {
    TS_FOR (int u = v; u < size; ++u) triangle[packed_place(size, v, u)] = T{};
  });
  SmallGraph<1, (sizeof(T) > sizeof(double))> graph(
      job, blockIdx.x, reinterpret_cast<double*>(triangle), size, scratch);
  graph.load(team);
  weights_to_resistances(team, triangle, size);
  graph.store(team);
}

}  // namespace

struct SmallGraphsArguments {
  SmallGraphsJob job;
  long long for_gradient;
};

}  // namespace ts

// With 12 blocks on a multiprocessor, a thread may use 80 registers. With fewer, or left to choose,
// the compiler spills on some architectures.
extern "C" __global__ void __launch_bounds__(64, 12)
    small_graphs(const ts::SmallGraphsArguments arguments) {
  arguments.for_gradient ? ts::run<ts::Dual<double>>(arguments.job)
                         : ts::run<double>(arguments.job);
}
