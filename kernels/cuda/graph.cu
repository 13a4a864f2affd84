// Laplacian solves, a panel of 32 right-hand sides to a block.
//
// Options: TS_REAL.
#include "../graph/panel.h"

namespace ts {
namespace {

using Real = TS_REAL;

struct BlockCrew {
  using Number = Real;
  using Pack = Real;
  static constexpr int lanes = 32;

  struct Vectors {
    Real* own;
    TS_INLINE Real& operator[](Index node) const { return own[node * lanes]; }
  };

  int lane, warp, warps;
  Vectors partials;

  TS_INLINE explicit BlockCrew(Real* scratch)
      : lane(threadIdx.x % 32),
        warp(threadIdx.x / 32),
        warps(blockDim.x / 32),
        partials{scratch + lane} {}

  TS_INLINE Vectors vectors(Real* memory) const { return {memory + lane}; }

  // f(i) by a whole warp.
  template <class F>
  TS_INLINE void each(Index count, F f) const {
    for (Index i = warp; i < count; i += warps) f(i);
    __syncthreads();
  }

  // f(i) by one thread.
  template <class F>
  TS_INLINE void spread(Index count, F f) const {
    for (Index i = threadIdx.x; i < count; i += blockDim.x) f(i);
    __syncthreads();
  }

  template <class F>
  TS_INLINE void by_levels(const GraphJob& job, bool upwards, F f) const {
    for (Index step = 0; step < job.level_count; ++step) {
      const Index* level = job.levels + (upwards ? step : job.level_count - 1 - step);
      each(level[1] - level[0], [&](Index i) { f(level[0] + i); });
    }
  }

  // Every warp adds in the same order, so all of them take the same branches afterwards. A loop
  // over the nodes, with its barrier, stands between two calls.
  TS_INLINE Real lane_sums(Real part) const {
    partials[warp] = part;
    __syncthreads();
    Real sum = 0;
    for (int other = 0; other < warps; ++other) sum += partials[other];
    return sum;
  }

  static TS_INLINE Real warp_sum(Real x) {
    for (int step = 16; step > 0; step /= 2) x += __shfl_xor_sync(0xffffffffu, x, step);
    return x;
  }

  TS_INLINE void prefetch(Vectors, const SparseRows&, Index, Index) const {}
  TS_INLINE bool is_stopped() const { return false; }
  TS_INLINE bool reached(Real energy, Real goal) const { return warp_sum(!(energy <= goal)) == 0; }

  TS_INLINE Real ratio_until(Real energy, Real goal, Real a, Real b) const {
    return energy <= goal ? 0 : a / b;
  }

  TS_INLINE Real signs(unsigned bits) const { return bits >> lane & 1 ? -1 : 1; }
  TS_INLINE Real first_lanes(Index used) const { return lane < used; }
  TS_INLINE Real load(const Real* from, Index used) const { return lane < used ? from[lane] : 0; }

  TS_INLINE void store(Real* to, Real x, Index used) const {
    if (lane < used) to[lane] = x;
  }

  TS_INLINE void add_lanes(Real& total, Real x) const {
    x = warp_sum(x);
    if (lane == 0) total += x;
  }
};

}  // namespace

struct GraphArguments {
  GraphJob job;
  long long operation;
};

}  // namespace ts

extern "C" __global__ void __launch_bounds__(512, 1) graph(const ts::GraphArguments arguments) {
  for (ts::Index worker = blockIdx.x; worker < arguments.job.workers; worker += gridDim.x) {
    ts::run_worker<ts::BlockCrew>(arguments.job, int(arguments.operation), worker);
  }
}
