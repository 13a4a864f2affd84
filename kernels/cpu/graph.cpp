// Laplacian solves, a panel to a thread. Compiled for each instruction set and precision.
#include "../graph/panel.h"
#include "entry.h"
#include "simd.h"
#include "threads.h"

namespace ts {
namespace {

using Real = TS_REAL;

struct ThreadCrew {
  using Pack = Vector<Real>;
  using Vectors = Pack*;
  static constexpr int lanes = kLanes<Real>;
  Lane<Pack>::Bits numbers;

  explicit ThreadCrew(Real*) {
    for (int lane = 0; lane < lanes; ++lane) numbers[lane] = lane;
  }

  Vectors vectors(Real* memory) const { return reinterpret_cast<Pack*>(memory); }

  template <class F>
  TS_INLINE void each(Index count, F f) const {
    for (Index i = 0; i < count; ++i) f(i);
  }

  template <class F>
  TS_INLINE void spread(Index count, F f) const {
    each(count, f);
  }

  template <class F>
  TS_INLINE void by_levels(const GraphJob& job, bool upwards, F f) const {
    each(job.nodes, [&](Index i) { f(upwards ? i : job.nodes - 1 - i); });
  }

  TS_INLINE Pack lane_sums(Pack part) const { return part; }
  TS_INLINE bool any_lane(MaskOf<Pack> mask) const { return any<Pack>(mask); }

  TS_INLINE Pack signs(unsigned bits) const {
    using Bits = Lane<Pack>::Bits;
    const Bits negative = (Bits{} + bits) >> numbers << (8 * sizeof(Real) - 1);
    return reinterpret<Pack>(reinterpret<Bits>(splat<Pack>(1)) | negative);
  }

  TS_INLINE Pack first_lanes(Index used) const {
    Pack ones{};
    for (int lane = 0; lane < lanes && lane < used; ++lane) ones[lane] = 1;
    return ones;
  }

  TS_INLINE Pack load(const Real* from, Index used) const {
    Pack x{};
    for (int lane = 0; lane < lanes && lane < used; ++lane) x[lane] = from[lane];
    return x;
  }

  TS_INLINE void store(Real* to, Pack x, Index used) const {
    for (int lane = 0; lane < lanes && lane < used; ++lane) to[lane] = x[lane];
  }

  TS_INLINE void add_lanes(Real& total, Pack x) const {
    Real sum;
    fold<1, lanes>(&x, &sum, 1, [](Pack a, Pack b) { return a + b; });
    total += sum;
  }
};

}  // namespace

bool TS_ISA::TS_KERNEL(int operation, const void* data, int threads) {
  const GraphJob& job = *static_cast<const GraphJob*>(data);
  WorkQueue queue{job.workers, 1};
  in_parallel(job.workers > 1 ? threads : 1, [&] {
    for (Index worker, end; queue.take(worker, end);)
      run_worker<ThreadCrew>(job, operation, worker);
  });
  return true;
}

}  // namespace ts
