// Drives the decompositions over a batch. Compiled for each instruction set and precision.
#include "../factors/gradients.h"
#include "batch.h"
#include "lane_batch.h"
#include "vector_team.h"

namespace ts {
namespace {

using Real = TS_REAL;

FactorShape shape_of(const Job& job) { return {int(job.rows), int(job.columns)}; }

// Decomposes an item in each lane.
template <bool is_gradient, bool complex>
class LaneFactors {
  using T = Vector<Real>;

 public:
  using Layout = FactorShape;
  static Layout layout_of(const Job& job) { return shape_of(job); }

  LaneFactors(int operation, FactorShape shape) : operation_(operation), shape_(shape) {}

  Index entries_needed() {
    return factor_workspace<is_gradient, complex>(team_, operation_, shape_);
  }

  T solve(const Item<T>& item, T* memory, Turn&) {
    return factor_item<is_gradient, complex>(team_, item, operation_, shape_, memory);
  }

 private:
  SoloTeam<T> team_;
  const int operation_;
  const FactorShape shape_;
};

// Decomposes an item with the whole SIMD unit.
template <bool is_gradient, bool complex>
class VectorFactors {
 public:
  using Entry = Real;

  VectorFactors(const Job& job, int operation, int threads, Watch&)
      : operation_(operation), shape_(shape_of(job)) {
    team_.threads = threads;
  }

  Index entries_needed() {
    return factor_workspace<is_gradient, complex>(team_, operation_, shape_);
  }

  Index solve(const Item<Real>& item, Real* memory) {
    factor_item<is_gradient, complex>(team_, item, operation_, shape_, memory);
    return 0;
  }

 private:
  VectorTeam<Real> team_;
  const int operation_;
  const FactorShape shape_;
};

template <bool is_gradient, bool complex>
Outcome run_kind(const Job& job, int operation, int threads) {
  if (job.in_lanes)
    return run_batch<LaneBatch<LaneFactors<is_gradient, complex>>>(job, operation, threads, false);
  return run_batch<OneAtATime<VectorFactors<is_gradient, complex>>>(job, operation, threads, false);
}

}  // namespace

Outcome TS_ISA::TS_KERNEL(int operation, const void* data, int threads) {
  Job job = *static_cast<const Job*>(data);
  if (job.rows == 3 && job.columns == 3 && !job.imaginary)
    return TS_JOIN(factors_3x3_, TS_REAL)(operation, data, threads);
  if (operation >= kSvdGradient) return run_kind<true, false>(job, operation, threads);
  if (!job.imaginary) return run_kind<false, false>(job, operation, threads);
  for (int slot : {kGiven, kLeftOut, kRightOut, kVectorOut}) {
    if (job.data[slot]) job.data[slot + 1] = static_cast<Real*>(job.data[slot]) + 1;
  }
  return run_kind<false, true>(job, operation, threads);
}

}  // namespace ts
