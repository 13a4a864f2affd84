// Solves with the upper triangle R, and bounds on its singular values.
#pragma once

#include "products.h"

namespace ts {
namespace {

template <class Team>
struct Triangle {
  using T = ValueOf<Team>;
  using Pack = PackOf<Team>;
  Matrix<Team> R, reciprocals;
  int size;

  TS_INLINE void prepare(Team& team) const {
    team.spread(size, [&](int k) { reciprocals[k] = splat<T>(1) / R(k, k); });
  }

  // B = R^-1 B.
  TS_FUNCTION void solve(Team& team, Matrix<Team> B, int length) const {
    team.strips(length, [&](int j) {
      TS_FOR (int k = size - 1; k >= 0; --k) {
        const Pack x = B.pack(k, j) * reciprocals[k];
        B.pack(k, j) = x;
        TS_FOR (int i = k - 1; i >= 0; --i) B.pack(i, j) -= R(i, k) * x;
      }
    });
  }

  // B = R'^-1 B. A lower triangular B stays so, and costs a third.
  template <bool lower = false>
  TS_FUNCTION void solve_transposed(Team& team, Matrix<Team> B, int length) const {
    team.strips(length, [&](int j) {
      TS_FOR (int k = lower ? j : 0; k < size; ++k) {
        const Pack x = B.pack(k, j) * reciprocals[k];
        B.pack(k, j) = x;
        TS_FOR (int i = k + 1; i < size; ++i) B.pack(i, j) -= R(k, i) * x;
      }
    });
  }

  // Y = scale R'^-1.
  TS_INLINE void invert(Team& team, Matrix<Team> Y, T scale) const {
    set_diagonal(team, Y, size, scale);
    solve_transposed<true>(team, Y, size);
  }

  // The extremes of the diagonal, which lie between the extreme singular values.
  TS_INLINE void diagonal_range(T& least, T& most) const {
    least = most = R(0, 0);
    TS_FOR (int k = 1; k < size; ++k) {
      least = smaller(least, R(k, k));
      most = larger(most, R(k, k));
    }
  }
};

// An upper bound on the largest singular value of A, at most size^(1/16) too large: the Schatten
// 16-norm, from three squarings. `frobenius` is the Frobenius norm of A. A may be `first`.
template <class Team>
TS_FUNCTION ValueOf<Team> norm_bound(Team& team, Matrix<Team> A, ValueOf<Team> frobenius, int size,
                                     Matrix<Team> first, Matrix<Team> second) {
  using T = ValueOf<Team>;
  T bound = frobenius, norm = frobenius;
  TS_FOR (int squarings = 1; squarings <= 3; ++squarings) {
    const T scale = splat<T>(1) / norm;
    map(team, first, squarings == 1 ? A : second, size, size,
        [&](PackOf<Team> x) { return x * scale; });
    multiply<kAssign>(team, second, first.transposed(), first, size, size, size);
    norm = square_root(inner(team, second, second, size, size));
    T factor = norm;
    TS_FOR (int root = 0; root < squarings; ++root) factor = square_root(factor);
    bound *= factor;
  }
  return bound;
}

}  // namespace
}  // namespace ts
