// The backward pass of a pseudoinverse, by products with the result P = T S of the forward pass.
//
// At full column rank, the gradient of trace(L'P) in T is M - P (L'P + T'M) for M = L P'P. If T is
// square, the terms with M cancel. These products err by about eps |P|^2 |L| in all, so an item is
// declined if its gradient is far below that size. dense/gradient.h then factors it again.
//
// Options: TS_REAL, and whether the workspace is TS_GLOBAL.
#include "../dense/admission.h"
#include "../dense/products.h"
#include "block_team.h"

namespace ts {

struct ProductArguments {
  Job job;
  void* workspace;    // if it is global: `entries` for each team
  long long entries;  // what the launcher allowed for one workspace
  long long threads;
};

namespace {

using Real = TS_REAL;
using Team = BlockTeam<Real, kTiled>;

// A random L gives entries near |P|^2 max|L| / sqrt(rows columns). They may be this much smaller.
constexpr Real kMostCancellation = 16;
// P'P has the squared condition number. So in a tall matrix, |T| |P| may only be this many times
// its least value, which is the number of columns.
constexpr Real kMostTallCondition = 8;

// Returns whether the gradient has been written.
TS_INLINE bool differentiate(Team& team, const Item<Real>& item, int m, int n, Arena<Team>& arena) {
  const bool is_tall = m > n;
  const Matrix<Team> T = arena.take(m, n), P = arena.take(m, n), L = arena.take(m, n);
  const Matrix<Team> M = is_tall ? arena.take(m, n) : L, core = is_tall ? arena.take(n, n) : T;
  if (!arena.memory || item.option(kRidge) != 0 || item.has(kRidgeOut)) return false;
  team.load(T, item[kMatrix].transposed(), m, n);
  team.load(P, item[kInverse].transposed(), m, n);
  team.load(L, item[kLongSide].transposed(), m, n);

  // The trace of P'T is the rank.
  Real of_T = 0, of_P = 0, rank = 0;
  Peak<Real> seen;
  team.entries(m, n, [&](int i, int j) {
    of_T += T(i, j) * T(i, j), of_P += P(i, j) * P(i, j), rank += P(i, j) * T(i, j);
    seen.see(L(i, j));
  });
  of_T = team.team_sum(of_T), of_P = team.team_sum(of_P), rank = team.team_sum(rank);
  const Real peak = team.team_max(seen.value()), condition = square_root(of_T) * square_root(of_P);
  const Real most = is_tall ? kMostTallCondition * n : 1 / (16 * Limits<Real>::eps);
  const bool is_in_range = is_moderate(of_P) && (peak == 0 || is_moderate(peak * peak));
  if (!(is_in_range && condition < most && rank > n - Real(0.5))) return false;

  if (is_tall) {
    multiply<kAssign>(team, core, P.transposed(), P, n, m, n);
    multiply<kAssign>(team, M, L.view(), core, m, n, n);
  }
  multiply<kAssign>(team, core, L.transposed(), P, n, m, n);
  is_tall ? multiply<kAdd>(team, core, T.transposed(), M, n, m, n) : clear(team, M, m, n);
  multiply<kSubtract>(team, M, P.view(), core, m, n, n);
  const Real result = peak_of(team, M, m, n) * square_root(Real(m * n));
  if (!(of_P * peak <= kMostCancellation * result)) return false;
  team.store(item[kMatrixOut].transposed(), M, m, n, Unchanged{});
  return true;
}

}  // namespace
}  // namespace ts

extern "C" __global__ void __launch_bounds__(256, 2)
    pinv_gradient(const ts::ProductArguments arguments) {
  using namespace ts;
  const Job& job = arguments.job;
  Team team(int(arguments.threads), 1);
  const Index first = team.number(), step = team.team_count();
  Real* workspace = team.workspace(TS_GLOBAL, arguments.workspace, arguments.entries);
  Arena<Team> needed{nullptr, 0};
  differentiate(team, {}, int(job.rows), int(job.columns), needed);
  if (needed.used > arguments.entries) __trap();
  for (Index index = first; index < job.batch; index += step) {
    Arena<Team> arena{workspace, 0};
    const bool is_done = differentiate(team, item_in_place<Real>(job, index), int(job.rows),
                                       int(job.columns), arena);
    if (team.thread == 0) job.rank[index] = is_done ? job.columns : kDeclined;
    team.wait();
  }
}
