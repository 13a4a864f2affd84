// Drives the QR kernel over a batch. Compiled for each instruction set and precision.
#include "../dense/operations.h"
#include "batch.h"
#include "lane_batch.h"
#include "vector_team.h"

namespace ts {
namespace {

// The SVD costs as much for one lane as for all. When few lanes need it they are handed back,
// to be run again once there are enough of them to fill a vector.
template <class Real>
struct LaneTeam : SoloTeam<Vector<Real>> {
  using Mask = MaskOf<Vector<Real>>;
  static constexpr bool declines_doubt = true;
  Turn* turn = nullptr;

  bool postpones(Mask pending) {
    if (!turn->may_postpone || Lane<Vector<Real>>::most(pending)) return false;
    turn->postponed = pending;
    return true;
  }
};

// Solves an item in each lane.
template <int operation, class Real>
class LaneSolver : public WithShape {
  using T = Vector<Real>;

 public:
  LaneSolver(int, Shape shape) : shape_(shape) {}

  Index entries_needed() { return workspace_size<operation>(team_, shape_); }

  T solve(const Item<T>& item, T* memory, Turn& turn) {
    team_.turn = &turn;
    if constexpr (operation == kPinv || operation == kGradient) {
      const bool is_plain = turn.attempt == kFirst && shape_.columns == shape_.nrhs;
      if (is_plain && shape_.columns == 1) return solve_narrow<1>(item, memory);
      if (is_plain && shape_.columns == 2) return solve_narrow<2>(item, memory);
    }
    Shape shape = shape_;
    shape.attempt = turn.attempt;
    return solve_item<operation>(team_, item, shape, memory);
  }

 private:
  // With one or two columns, loop set-up outweighs the arithmetic unless their number is known.
  template <int columns>
  TS_FLATTEN T solve_narrow(const Item<T>& item, T* memory) {
    return solve_item<operation>(team_, item, {shape_.rows, columns, columns, shape_.chunk},
                                 memory);
  }

  LaneTeam<Real> team_;
  const Shape shape_;
};

// An item that needs a large SVD goes to LAPACK, which has to repeat the QR. With more rows than
// this for each column, that QR is most of the work, and the item stays here.
constexpr int kMostAspectForLapack = 24;
// Pivoting is slow once the triangle leaves the cache, and slowest where it drops few columns. It
// then pays only if it drops one in kColumnsPerDrop, and at twice the size only on a tall matrix.
constexpr int kMostColumnsInCache = 192, kColumnsPerDrop = 8, kNearlySquare = 4;

// Solves an item with the whole SIMD unit.
template <int operation, class Real>
class VectorSolver {
 public:
  using Entry = Real;

  VectorSolver(const Job& job, int, int threads, Watch& watch)
      : shape_{job.rows, int(job.columns), int(job.nrhs), VectorTeam<Real>::chunk_for(job.rows)},
        workspace_size_(workspace_size<operation>(team_, shape_)) {
    team_.threads = threads, team_.watch = &watch;
    team_.declines_svd = operation != kGradient && job.columns > kMostJacobiColumns &&
                         job.rows < kMostAspectForLapack * job.columns;
    if (team_.declines_svd && job.columns > kMostColumnsInCache) {
      const bool large =
          job.columns > 2 * kMostColumnsInCache && job.rows < kNearlySquare * job.columns;
      team_.least_to_pivot = large ? kUnbounded : int(job.columns / kColumnsPerDrop);
    }
  }

  Index entries_needed() const {
    const Index scratch_rows = shape_.rows > shape_.chunk ? shape_.rows : 0;
    return workspace_size_ + scratch_rows * shape_.scratch_columns(operation);
  }

  Index solve(Item<Real> item, Real* memory) {
    item.views[kScratch] = {memory + workspace_size_, 1, shape_.rows};
    return solve_fully<operation>(team_, item, shape_, memory);
  }

 private:
  VectorTeam<Real> team_;
  const Shape shape_;
  const Index workspace_size_;
};

template <int operation, class Real>
Outcome run_operation(const Job& job, int threads) {
  const bool has_ridge = job.data[kRidge] != nullptr;
  if (job.in_lanes)
    return run_batch<LaneBatch<LaneSolver<operation, Real>>>(job, operation, threads, has_ridge);
  return run_batch<OneAtATime<VectorSolver<operation, Real>>>(job, operation, threads, true);
}

}  // namespace

Outcome TS_ISA::TS_KERNEL(int operation, const void* data, int threads) {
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
