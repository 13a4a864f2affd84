// The singular value decomposition R = J' diag(sigma) V of a small square matrix.
//
// Rotations of the rows turn the pivoted QR's [V | J] into [diag(sigma) V | J]. Pivoting has graded
// them, so one-sided Jacobi needs few sweeps (Drmac and Veselic, 2008).
//
// factors/rotations.h is a Jacobi too. Its rounds depend on the size, so it would have to sweep the
// zero rows of a deficient matrix, or else give a lane other bits beside other lanes. The order
// here can stop at the rank. At half rank and 8 to 64 columns, those rounds alone take 1.2 to 1.5
// times as long as a whole truncated pseudoinverse does with this order.
#pragma once

#include "pivoted_qr.h"

namespace ts {
namespace {

template <class Team>
struct Jacobi : PivotedQr<Team> {
  using T = ValueOf<Team>;
  using Pack = PackOf<Team>;
  using Mask = MaskOf<T>;
  using Real = RealOf<T>;
  using Base = PivotedQr<Team>;
  using Base::active;
  using Base::J;
  using Base::rows;
  using Base::size;
  using Base::V;
  static constexpr int kMaxSweeps = 40;

  Matrix<Team> sigma;

  // Makes rows p and q orthogonal. Returns the lanes in which they were far from it.
  TS_INLINE Mask rotate(Team& team, int p, int q, Mask live) const {
    Pack parts[4] = {};
    team.along_runs(size, [&](int j, auto packs) {
      constexpr int N = decltype(packs)::value;
      Pack x[N], y[N];
      team.read_packs(x, V(p, j)), team.read_packs(y, V(q, j));
      TS_UNROLL
      for (int c = 0; c < N; ++c)
        parts[0] += x[c] * x[c], parts[1] += y[c] * y[c], parts[2] += x[c] * y[c];
    });
    T sums[4];
    team.group_sums(parts, sums);
    const T floor = splat<T>(LimitsOf<T>::floor * LimitsOf<T>::floor), one = splat<T>(1);
    const T rounding = square_root(sums[0]) * square_root(sums[1]) * LimitsOf<T>::eps;
    const T overlap = magnitude(sums[2]);
    const Mask turn = live & (overlap > rounding) & (smaller(sums[0], sums[1]) > floor);
    if (!any<T>(turn)) return turn;

    const T gap = (sums[1] - sums[0]) * Real(0.5);
    const T unit = one / larger(magnitude(gap), overlap);
    const T a = magnitude(gap) * unit, b = (gap < T{} ? -sums[2] : sums[2]) * unit;
    const T adjacent = a + square_root(a * a + b * b);
    const T hypotenuse = square_root(adjacent * adjacent + b * b);
    // Rutishauser's form: a cosine that rounds to 1 does not make the rows grow.
    const T sine = turn ? b / hypotenuse : T{};
    const T half_tangent = turn ? b / (hypotenuse + adjacent) : T{};
    team.along_runs(size, [&](int j, auto packs) {
      constexpr int N = decltype(packs)::value;
      Pack x[2][N], y[2][N];
      TS_UNROLL
      for (int m = 0; m < 2; ++m)
        team.read_packs(x[m], (m ? J : V)(p, j)), team.read_packs(y[m], (m ? J : V)(q, j));
      TS_UNROLL
      for (int m = 0; m < 2; ++m) {
        TS_UNROLL
        for (int c = 0; c < N; ++c) {
          const Pack first = x[m][c], second = y[m][c];
          x[m][c] = first - sine * (second + half_tangent * first);
          y[m][c] = second + sine * (first - half_tangent * second);
        }
        team.write_packs(x[m], (m ? J : V)(p, j)), team.write_packs(y[m], (m ? J : V)(q, j));
      }
    });
    return turn & (overlap > rounding * Real(4));
  }

  // A row-cyclic sweep, taken by antidiagonals: the pairs on one are independent of each other. So
  // are those of two that are `active` apart, which a team with groups to spare takes together. Its
  // sweeps then overlap (Luk and Park, 1989).
  TS_INLINE Mask sweep(Team& team, Mask live) const {
    const Matrix<Team> scratch = Base::squares;
    clear(team, scratch, 1, size);
    const auto first_on = [&](int sum) { return larger(0, sum - rows() + 1); };
    const auto count_on = [&](int sum) { return larger((sum + 1) / 2 - first_on(sum), 0); };
    TS_FOR (int step = 1; step <= (Team::has_many_groups ? active : 2 * size - 3); ++step) {
      if (step > 2 * active - 3) continue;
      const int count = count_on(step), other = step + active;
      team.shared_groups(
          count + (Team::has_many_groups ? count_on(other) : 0), Index(size) * 64, [&](int t) {
            const bool is_other = Team::has_many_groups && t >= count;
            const int sum = is_other ? other : step, p = first_on(sum) + (is_other ? t - count : t);
            const Mask moved = rotate(team, p, sum - p, live);
            if (team.leads()) scratch[p] = moved ? splat<T>(1) : scratch[p];
          });
    }
    return inner(team, scratch, scratch, 1, size) > T{};
  }

  // Decomposes the lanes of `live`, and returns those that did not converge.
  TS_FUNCTION Mask decompose(Team& team, Mask live) const {
    for (int done = 0; done < kMaxSweeps && any<T>(live); ++done) live = sweep(team, live);
    team.groups(size, [&](int i) {
      const T norm = square_root(dot(team, V, i, V, i, size));
      const T scale = norm > splat<T>(LimitsOf<T>::floor) ? splat<T>(1) / norm : T{};
      team.along(size, [&](int j) { V.pack(i, j) *= scale; });
      if (team.leads()) sigma[i] = norm;
    });
    return live;
  }
};

}  // namespace
}  // namespace ts
