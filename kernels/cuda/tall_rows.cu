// The last two steps of tall.h.
//
// Options: TS_REAL.
#include "../dense/admission.h"
#include "../dense/badly_scaled.h"
#include "../gram/row_gradients.h"
#include "tall.h"

namespace ts {
namespace {

using Real = TS_REAL;
using Team = BlockTeam<Real, kTiled>;
constexpr int kThreads = 256;

// Nothing here is scaled, so each column must be of moderate size, or zero.
TS_INLINE bool has_moderate_columns(const Team& team, View<Real> A, int rows, int columns) {
  bool is_extreme = false;
  team.groups(columns, [&](int j) {
    Peak<Real> part;
    team.along(rows, [&](int i) { part.see(A(i, j)); });
    const Real peak = team.group_max(part.value());
    is_extreme |= peak != 0 && !is_moderate(peak);
  });
  return team.team_max(is_extreme) == 0;
}

}  // namespace
}  // namespace ts

extern "C" __global__ void __launch_bounds__(ts::kThreads, 2)
    write_rows(const ts::TallArguments arguments) {
  using namespace ts;
  const Job& job = arguments.job;
  Team team(kThreads, 1);
  const Slab slab(arguments);
  const Item<Real> small = item_in_place<Real>(arguments.small, slab.item);
  const int size = job.columns, nrhs = job.nrhs;
  Arena<Team> arena{reinterpret_cast<Real*>(ts_shared) + team.kMostWarps, 0};
  const Matrix<Team> U = arena.take(size, 2 * nrhs), swapped = arena.take(size, 2 * nrhs);
  team.entries(size, nrhs, [&](int j, int k) {
    U(j, k) = small[kShortOut](j, k), U(j, nrhs + k) = small[kDualOut](j, k);
  });
  const bool is_deficient = arguments.small.rank[slab.item] < size;
  const RowGradients<Team> gradients{U, swapped, is_deficient ? small[kCouplingOut] : View<Real>{},
                                     size, nrhs};
  gradients.prepare(team);

  Real fourth_powers = 0;
  for (Index start = slab.begin; start < slab.end; start += arguments.chunk) {
    // The layout is made afresh for each chunk, so that its addresses hold no registers meanwhile.
    const Item<Real> item = item_in_place<Real>(job, slab.item);
    const Shape shape = opaque({job.rows, size, nrhs, int(arguments.chunk)});
    Arena<Team> rest = arena;
    Chunk<Team, Real> chunk(team, item, kGradient, shape, rest);
    chunk.start = start, chunk.length = int(smaller(slab.end - start, arguments.chunk));
    chunk.read(nrhs, 2 * nrhs);
    gradients.write(chunk);
    if (arguments.fourth_powers) fourth_powers += chunk.fourth_powers(item.has(kWeights));
  }
  if (!arguments.fourth_powers) return;
  fourth_powers = team.team_sum(fourth_powers);
  if (team.thread == 0) arguments.fourth_powers[blockIdx.x] = fourth_powers;
}

// A block for each item.
extern "C" __global__ void __launch_bounds__(ts::kThreads, 1)
    judge(const ts::TallArguments arguments) {
  using namespace ts;
  const Team team(kThreads, 32);
  const Item<Real> small = item_in_place<Real>(arguments.small, blockIdx.x);
  const int size = arguments.job.columns, nrhs = arguments.job.nrhs;
  const View<Real> R = small[kMatrix];  // it is contiguous
  const bool is_gradient = small.has(kDualOut);

  Real squares = 0, fourth_powers = 0, least = Limits<Real>::largest, most = 0;
#pragma unroll 8
  for (int e = team.thread; e < size * size; e += kThreads) squares += R.data[e] * R.data[e];
  team.spread(size, [&](int k) { least = smaller(R(k, k), least), most = larger(R(k, k), most); });
  team.spread(arguments.fourth_powers ? int(arguments.slabs) : 0, [&](int slab) {
    fourth_powers += Real(arguments.fourth_powers[blockIdx.x * arguments.slabs + slab]);
  });
  squares = team.team_sum(squares), fourth_powers = team.team_sum(fourth_powers);
  const bool is_graded =
      team.team_max(most) > -team.team_max(-least) * (is_gradient ? kHeavyInDerivatives : kHeavy);

  bool is_sound =
      is_moderate(squares) && !(is_graded && has_few_heavy_rows(squares, fourth_powers, size));
  is_sound &= has_moderate_columns(team, small[kLongSide], size + 1, nrhs);
  if (is_gradient) {
    if (small.has(kShortSide))
      is_sound &= has_moderate_columns(team, small[kShortSide], size, nrhs);
    is_sound &= has_moderate_columns(team, small[kShortOut], size, nrhs);
    is_sound &= has_moderate_columns(team, small[kDualOut], size, nrhs);
  }
  if (team.thread == 0 && !is_sound) arguments.job.rank[blockIdx.x] = kDeclined;
}
