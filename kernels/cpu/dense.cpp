// Drives the dense operations over a batch. Compiled for each instruction set and precision.
#include "buffer.h"
#include "entry.h"
#include "lane_batch.h"
#include "threads.h"
#include "vector_team.h"

namespace ts {
namespace {

// Runs items one after another, each with the whole SIMD unit.
template <int operation, class Real>
class VectorBatch {
 public:
  using Entry = Real;
  static constexpr int grain = 1;

  VectorBatch(const Job& job, int threads)
      : job_(job), shape_{job.rows, int(job.columns), int(job.nrhs), chunk_for(job.rows)} {
    team_.threads = threads;
    // LAPACK would have to repeat the QR, which is most of the work on a tall matrix.
    team_.declines_svd =
        operation != kGradient && job.columns > kMostJacobiColumns && job.rows < 24 * job.columns;
    // Pivoting is slow outside the cache, and slowest where it drops few rows.
    if (team_.declines_svd && job.columns > 2 * kMostJacobiColumns) {
      const bool large = job.columns > 4 * kMostJacobiColumns && job.rows < 4 * job.columns;
      team_.least_to_pivot = large ? kUnbounded : int(job.columns / 8);
    }
  }

  Index entries_needed() { return workspace_size<operation>(team_, shape_); }
  void use(Real* memory) { workspace_ = memory; }
  void finish() {}

  void run(Index begin, Index end) {
    for (Index index = begin; index < end; ++index) {
      const Item<Real> item = item_in_place<Real>(job_, index);
      const Index rank = solve_fully<operation>(team_, item, shape_, workspace_);
      if (job_.rank) job_.rank[index] = rank;
    }
  }

 private:
  // Even chunks, short enough for a tile of columns to stay in the L1 cache.
  static int chunk_for(Index rows) {
    constexpr Index longest = 2048 / sizeof(Real), lanes = kLanes<Real>;
    const Index count = (rows + longest - 1) / longest;
    return int(((rows + count - 1) / count + lanes - 1) / lanes * lanes);
  }

  const Job& job_;
  const Shape shape_;
  VectorTeam<Real> team_;
  Real* workspace_ = nullptr;
};

template <class Batch>
bool run_batch(const Job& job, int threads) {
  // In multiply-adds, with a term for what every item costs. A piece takes some microseconds.
  const double cost = double(job.rows) * (job.columns + 2) * (job.columns + job.nrhs + 4) + 100;
  const Index grains = Index(1e5 / (cost * Batch::grain)) + 1;
  WorkQueue queue{job.batch, grains * Batch::grain};
  const Index pieces = (job.batch + queue.piece - 1) / queue.piece;
  // With too few large items to go round, all threads work on each in turn.
  const bool together = cost > 2e6 && 4 * job.batch <= 3 * threads;
  bool complete = true;
  in_parallel(together || pieces == 1 ? 1 : threads, [&] {
    Index begin, end;
    if (!queue.take(begin, end)) return;
    Batch batch(job, together ? threads : 1);
    Buffer<typename Batch::Entry> memory(batch.entries_needed());
    if (!memory.data) return __atomic_store_n(&complete, false, __ATOMIC_RELAXED);
    batch.use(memory.data);
    do {
      batch.run(begin, end);
    } while (queue.take(begin, end));
    batch.finish();
  });
  return complete;
}

// The choice depends on the shape alone, so an item gives the same bits in any batch.
bool fits_lanes(const Job& job) {
  return job.rows <= 128 && job.columns <= 24 && job.rows * (job.columns + job.nrhs) <= 1200;
}

template <int operation, class Real>
bool run_operation(const Job& job, int threads) {
  return fits_lanes(job) ? run_batch<LaneBatch<operation, Real>>(job, threads)
                         : run_batch<VectorBatch<operation, Real>>(job, threads);
}

}  // namespace

bool TS_ISA::TS_KERNEL(int operation, const void* data, int threads) {
  const Job& job = *static_cast<const Job*>(data);
  switch (operation) {
    case kPinv:
      return run_operation<kPinv, TS_REAL>(job, threads);
    case kSolveTall:
      return run_operation<kSolveTall, TS_REAL>(job, threads);
    case kSolveWide:
      return run_operation<kSolveWide, TS_REAL>(job, threads);
    default:
      return run_operation<kGradient, TS_REAL>(job, threads);
  }
}

}  // namespace ts
