// The singular value decomposition R = J' diag(sigma) V of a small square matrix.
//
// Rotations of the rows turn the pivoted QR's [V | J] into [diag(sigma) V | J]. Pivoting has graded
// them, so one-sided Jacobi needs few sweeps (Drmac and Veselic, 2008).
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
    team.along(size, [&](int j) {
      const Pack x = V.pack(p, j), y = V.pack(q, j);
      parts[0] += x * x;
      parts[1] += y * y;
      parts[2] += x * y;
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
    const auto turn_rows = [&](Matrix<Team> A, int j) {
      const Pack x = A.pack(p, j), y = A.pack(q, j);
      A.pack(p, j) = x - sine * (y + half_tangent * x);
      A.pack(q, j) = y + sine * (x - half_tangent * y);
    };
    team.along(size, [&](int j) {
      turn_rows(V, j);
      turn_rows(J, j);
    });
    return turn & (overlap > rounding * Real(4));
  }

  // A row-cyclic sweep, taken by antidiagonals: the pairs on one are independent of each other.
  TS_INLINE Mask sweep(Team& team, Mask live) const {
    const Matrix<Team> scratch = Base::squares;
    clear(team, scratch, 1, size);
    TS_FOR (int sum = 1; sum <= 2 * size - 3; ++sum) {
      if (sum > 2 * active - 3) continue;
      const int first = larger(0, sum - rows() + 1);
      team.shared_groups((sum + 1) / 2 - first, Index(size) * 64, [&](int t) {
        const Mask moved = rotate(team, first + t, sum - first - t, live);
        if (team.leads()) scratch[first + t] = moved ? splat<T>(1) : scratch[first + t];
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
