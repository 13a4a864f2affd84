// Laplacian solves, a panel to a thread. Compiled for each instruction set and precision.
#include "../graph/panel.h"
#include "entry.h"
#include "simd.h"
#include "threads.h"
#include "watch.h"

namespace ts {
namespace {

using Real = TS_REAL;

// A panel is a whole cache line wide with any instruction set, as the solves wait for memory.
struct Line {
  using Part = Vector<Real>;
  static constexpr int parts = 64 / kVectorBytes, width = kLanes<Real>;
  Part part[parts];

  template <class F>
  static TS_INLINE Line of(F f) {
    Line line;
    TS_UNROLL
    for (int k = 0; k < parts; ++k) line.part[k] = f(k);
    return line;
  }

  TS_INLINE Real at(int lane) const { return part[lane / width][lane % width]; }
  TS_INLINE void set(int lane, Real x) { part[lane / width][lane % width] = x; }
};

#define TS_ENTRYWISE(op)                                            \
  TS_INLINE Line operator op(const Line& a, const Line& b) {        \
    return Line::of([&](int k) { return a.part[k] op b.part[k]; }); \
  }
TS_ENTRYWISE(+)
TS_ENTRYWISE(-)
TS_ENTRYWISE(*)

TS_INLINE Line operator*(const Line& a, Real b) {
  return Line::of([&](int k) { return a.part[k] * b; });
}
TS_INLINE Line operator*(Real a, const Line& b) { return b * a; }
TS_INLINE Line& operator+=(Line& a, const Line& b) { return a = a + b; }
TS_INLINE Line& operator-=(Line& a, const Line& b) { return a = a - b; }

struct ThreadCrew {
  using Number = Real;
  using Pack = Line;
  using Part = Line::Part;
  using Vectors = Pack*;
  static constexpr int lanes = 64 / sizeof(Real);
  Lane<Part>::Bits numbers;
  Watch& watch;

  ThreadCrew(Real*, Watch* own) : watch(*own) {
    for (int lane = 0; lane < Line::width; ++lane) numbers[lane] = lane;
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

  // Fetches what a later entry than e will gather from x.
  TS_INLINE void prefetch(Vectors x, const SparseRows& rows, Index e, Index entries) const {
    __builtin_prefetch(x + rows.columns[smaller(e + 64, entries - 1)]);
  }

  TS_INLINE Pack lane_sums(Pack part) const { return part; }

  TS_INLINE bool is_stopped() const { return watch.is_stopped(); }

  TS_INLINE bool reached(Pack energy, Pack goal) const {
    for (int lane = 0; lane < lanes; ++lane) {
      if (!(energy.at(lane) <= goal.at(lane))) return false;
    }
    return true;
  }

  TS_INLINE Pack ratio_until(Pack energy, Pack goal, Pack a, Pack b) const {
    return Line::of(
        [&](int k) { return energy.part[k] <= goal.part[k] ? Part{} : a.part[k] / b.part[k]; });
  }

  TS_INLINE Pack signs(unsigned bits) const {
    using Bits = Lane<Part>::Bits;
    return Line::of([&](int k) {
      const Bits negative = (Bits{} + (bits >> k * Line::width)) >> numbers
                                                                        << (8 * sizeof(Real) - 1);
      return reinterpret<Part>(reinterpret<Bits>(splat<Part>(1)) | negative);
    });
  }

  TS_INLINE Pack first_lanes(Index used) const {
    Pack ones{};
    for (int lane = 0; lane < lanes && lane < used; ++lane) ones.set(lane, 1);
    return ones;
  }

  TS_INLINE Pack load(const Real* from, Index used) const {
    Pack x{};
    for (int lane = 0; lane < lanes && lane < used; ++lane) x.set(lane, from[lane]);
    return x;
  }

  TS_INLINE void store(Real* to, Pack x, Index used) const {
    for (int lane = 0; lane < lanes && lane < used; ++lane) to[lane] = x.at(lane);
  }

  TS_INLINE void add_lanes(Real& total, Pack x) const {
    for (int k = 1; k < Line::parts; ++k) x.part[0] += x.part[k];
    Real sum;
    fold<1, Line::width>(x.part, &sum, 1, [](Part a, Part b) { return a + b; });
    total += sum;
  }
};

}  // namespace

Outcome TS_ISA::TS_KERNEL(int operation, const void* data, int threads) {
  const GraphJob& job = *static_cast<const GraphJob*>(data);
  Watch watch;
  WorkQueue queue{job.workers, 1};
  in_parallel(job.workers > 1 ? threads : 1, [&] {
    for (Index worker, end; queue.take(worker, end);)
      run_worker<ThreadCrew>(job, operation, worker, &watch);
  });
  return kDone;
}

}  // namespace ts
