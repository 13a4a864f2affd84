// Tall least squares for many items that have one A, given X = pinv(A).
//
// X A - I is small, so x = X b is as accurate as a solve. Its residual is as small as a solve's
// only if A is well conditioned, so otherwise x is corrected once. Nothing is scaled: an item of
// extreme size is declined, as is one that is not finite.
//
// Options: TS_REAL.
#include "../dense/admission.h"
#include "../dense/products.h"
#include "block_team.h"

namespace ts {

struct OneMatrixArguments {
  Job job, inverse;  // `inverse` is the kPinv of the one matrix
  long long items;   // that a block takes at a time
};

namespace {

using Real = TS_REAL;
using Team = BlockTeam<Real, kTiled>;
constexpr int kThreads = 128;

// Column k of each of the items from `first` on, as the columns of one matrix.
TS_INLINE View<Real> across_items(const Job& job, Slot slot, Index first, int k) {
  const Strides& strides = job.strides[slot];
  return {static_cast<Real*>(job.data[slot]) + first * strides.item + k * strides.column,
          strides.row, strides.item};
}

}  // namespace
}  // namespace ts

extern "C" __global__ void __launch_bounds__(ts::kThreads, 1)
    apply_inverse(const ts::OneMatrixArguments arguments) {
  using namespace ts;
  const Job& job = arguments.job;
  Team team(kThreads, 1);
  const int rows = job.rows, size = job.columns, items = arguments.items;
  Arena<Team> arena{reinterpret_cast<Real*>(ts_shared) + team.kMostWarps, 0};
  const Matrix<Team> At = arena.take(size, rows), X = arena.take(size, rows);
  const Matrix<Team> r = arena.take(rows, items), x = arena.take(size, items),
                     step = arena.take(size, items);
  const Item<Real> inverse = item_in_place<Real>(arguments.inverse, 0);
  team.load(At, inverse[kMatrix], size, rows);
  team.load(X, inverse[kMatrixOut], size, rows);
  const Real squares = inner(team, At, At, size, rows),
             inverse_squares = inner(team, X, X, size, rows);
  const bool is_moderate_matrix = is_moderate(squares) && is_moderate(inverse_squares);
  // The product of the Frobenius norms is at least `size`. A ridge inverse would not converge.
  const bool corrects =
      squares * inverse_squares > 4 * size * size && !(inverse.option(kRidge) > 0);

  for (Index first = Index(blockIdx.x) * items; first < job.batch;
       first += Index(gridDim.x) * items) {
    const int count = int(smaller(job.batch - first, Index(items)));
    bool is_sound = is_moderate_matrix;  // the item of this thread
    for (int k = 0; k < job.nrhs; ++k) {
      team.load(r, across_items(job, kLongSide, first, k).transposed(), rows, count);
      multiply<kAssign>(team, x, X.view(), r, size, rows, count);
      multiply<kSubtract>(team, r, At.transposed(), x, rows, size, count);
      if (corrects) {
        multiply<kAssign>(team, step, X.view(), r, size, rows, count);
        multiply<kSubtract>(team, r, At.transposed(), step, rows, size, count);
        team.entries(size, count, [&](int j, int i) { x(j, i) += step(j, i); });
      }
      team.spread(count, [&](int i) {
        Real residual = 0;
        Peak<Real> solution;
        TS_INNER_FOR (int e = 0; e < rows; ++e) residual += r(e, i) * r(e, i);
        TS_INNER_FOR (int j = 0; j < size; ++j) solution.see(x(j, i));
        const Real peak = solution.value();
        is_sound &= is_finite(residual) && is_moderate(peak * peak);
        across_items(job, kResiduals, first, k)(0, i) = residual;
      });
      team.store(across_items(job, kShortOut, first, k).transposed(), x, size, count, Unchanged{});
    }
    if (team.thread < count)
      job.rank[first + team.thread] = is_sound ? *arguments.inverse.rank : kDeclined;
  }
}
