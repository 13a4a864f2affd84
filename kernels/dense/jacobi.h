// The singular value decomposition R = J' diag(sigma) V of a small square matrix.
//
// Row operations turn [R | I] into [diag(sigma) V | J]. A QR with column pivoting goes first: it
// finds the rows that hold only rounding noise, which are then left out, and it grades the others
// so that one-sided Jacobi needs few sweeps (Drmac and Veselic, 2008).
#pragma once

#include "products.h"

namespace ts {
namespace {

template <class T>
struct Cutoff {
  T rtol, atol;

  // Singular values at or below this are dropped.
  TS_INLINE T level(T largest) const {
    return larger(larger(rtol * largest, atol), splat<T>(LimitsOf<T>::floor));
  }
};

template <class Team>
struct Jacobi {
  using T = ValueOf<Team>;
  using Pack = PackOf<Team>;
  using Mask = MaskOf<T>;
  using Real = RealOf<T>;
  static constexpr int kMaxSweeps = 40;

  Matrix<Team> V, J;  // V holds R on entry
  Matrix<Team> sigma, scratch;
  int size;
  int active;  // rows of V from here on are zero in every lane

  // Applies I - scale u u' to rows k and below, with u in `scratch`.
  TS_INLINE void reflect(Team& team, Matrix<Team> A, int k, T scale) const {
    team.shared_strips(size, Index(size - k) * 16 * Team::width, [&](int j) {
      Pack even{}, odd{};
      TS_FOR (int i = k; i < size; i += 2) {
        even += scratch[i] * A.pack(i, j);
        if (i + 1 < size) odd += scratch[i + 1] * A.pack(i + 1, j);
      }
      const Pack factor = (even + odd) * scale;
      TS_FOR (int i = k; i < size; ++i) A.pack(i, j) -= scratch[i] * factor;
    });
  }

  // One step of the pivoted QR, in the lanes whose rows k and below are above `negligible`.
  TS_INLINE Mask eliminate(Team& team, int k, Mask live, T negligible) const {
    team.shared_strips(size, Index(size - k) * 16 * Team::width, [&](int j) {
      Pack squares{};
      TS_FOR (int i = k; i < size; ++i) squares += V.pack(i, j) * V.pack(i, j);
      sigma.pack(0, j) = squares;
    });
    T best{}, position{}, remainder{};
    TS_FOR (int j = 0; j < size; ++j) {
      remainder += sigma[j];
      position = sigma[j] > best ? splat<T>(j) : position;
      best = larger(sigma[j], best);
    }
    live = live & (remainder > negligible * negligible);
    team.wait();
    if (k + 1 == size || !any<T>(live)) return live;

    team.spread(size - k, [&](int i) {
      T entry{};
      Lane<T>::exchange(&V(k + i, 0), size, position, live, entry);
      scratch[k + i] = entry;
    });
    const T norm = scratch[k] < T{} ? -square_root(best) : square_root(best);
    const T leading = scratch[k] + norm;
    team.wait();
    team.spread(1, [&](int) { scratch[k] = live ? leading : T{}; });
    const T scale = live ? splat<T>(1) / (norm * leading) : T{};
    reflect(team, V, k, scale);
    reflect(team, J, k, scale);
    team.spread(1, [&](int) {
      T entry = -norm;
      Lane<T>::exchange(&V(k, 0), size, position, live, entry);
    });
    return live;
  }

  // Zeroes the trailing rows that are both below the cutoff and no larger than rounding errors.
  TS_INLINE void drop_noise(Team& team, Mask live, Cutoff<T> cutoff, T frobenius) {
    const T noise = larger(frobenius * (4 * LimitsOf<T>::eps), splat<T>(LimitsOf<T>::floor));
    T negligible = splat<T>(LimitsOf<T>::floor), rows{};
    active = 0;
    TS_FOR (int k = 0; k < size; ++k) {
      if (active < k) continue;
      live = eliminate(team, k, live, negligible);
      rows += live ? splat<T>(1) : T{};
      if (any<T>(live)) active = k + 1;
      // The first row is close to the largest singular value, and never above it.
      if (k == 0) {
        negligible = smaller(cutoff.level(square_root(inner(team, V, V, 1, size))), noise);
      }
    }
    team.entries(size, size,
                 [&](int i, int j) { V.pack(i, j) = splat<T>(i) < rows ? V.pack(i, j) : Pack{}; });
  }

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

  // How many rows later products must cover.
  TS_INLINE int rows() const {
#ifdef TS_FIXED_SHAPE
    return size;
#else
    return active;
#endif
  }

  // Decomposes the lanes of `live`, and returns those that did not converge.
  TS_FUNCTION Mask decompose(Team& team, Mask live, Cutoff<T> cutoff, T frobenius) {
    set_diagonal(team, J, size, splat<T>(1));
    drop_noise(team, live, cutoff, frobenius);
    for (int count = 0; count < kMaxSweeps && any<T>(live); ++count) live = sweep(team, live);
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
