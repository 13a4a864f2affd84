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

  // Finishes N rows of a strip of B, from step `first` on. Steps count from the row that is solved
  // first, and those before `begin` hold zeros.
  template <bool transposed, int N>
  TS_INLINE void substitute(Matrix<Team> B, int j, int begin, int first) const {
    const auto row = [&](int step) { return transposed ? step : size - 1 - step; };
    const auto entry = [&](int step, int earlier) {
      return transposed ? R(earlier, step) : R(row(step), row(earlier));
    };
    Pack sums[N];
    TS_UNROLL
    for (int c = 0; c < N; ++c) sums[c] = B.pack(row(first + c), j);
    TS_FOR (int i = begin; i < first; ++i) {
      const Pack x = B.pack(row(i), j);
      TS_UNROLL
      for (int c = 0; c < N; ++c) sums[c] -= entry(first + c, i) * x;
    }
    TS_UNROLL
    for (int c = 0; c < N; ++c) {
      const Pack x = B.pack(row(first + c), j) = sums[c] * reciprocals[row(first + c)];
      TS_UNROLL
      for (int later = c + 1; later < N; ++later)
        sums[later] -= entry(first + later, first + c) * x;
    }
  }

  // B = R^-1 B, or R'^-1 B. In the latter, a `lower` triangular B stays so, and costs a third.
  template <bool transposed = false, bool lower = false>
  TS_FUNCTION void solve(Team& team, Matrix<Team> B, int length) const {
    constexpr int N = Team::has_one_item ? 8 : Team::tile;
    team.shared_strips(length, Index(size) * size * Team::width / 2, [&](int j) {
      const int begin = lower ? j : 0, whole = begin + (size - begin) % N;
      TS_FOR (int k = begin; k < whole; ++k) substitute<transposed, 1>(B, j, begin, k);
      TS_FOR (int k = whole; k < size; k += N) substitute<transposed, N>(B, j, begin, k);
    });
  }

  // Y = scale R'^-1.
  TS_INLINE void invert(Team& team, Matrix<Team> Y, T scale) const {
    set_diagonal(team, Y, size, scale);
    solve<true, true>(team, Y, size);
  }

  // The extremes of the diagonal, which lie between the extreme singular values.
  TS_INLINE void diagonal_range(T& least, T& most) const {
    least = most = R(0, 0);
    TS_INNER_FOR (int k = 1; k < size; ++k) {
      least = smaller(least, R(k, k));
      most = larger(most, R(k, k));
    }
  }
};

// Upper bounds on the norm of a square matrix, from power steps on fixed random probes.
//
// For a probe w uniform on a cube, |B| > 6 |B w| has probability below sqrt(2) / 6, so below
// 1e-10 for all 16. With B a product of k factors A and A', the bound on |A| loses only the k-th
// root of that margin.
template <class Team>
struct PowerBound {
  using T = ValueOf<Team>;
  static constexpr int kProbes = 16, kMargin = 6;
  Matrix<Team> probes, images;
  int size;
  T mean{};    // geometric, of the growth in each step
  T growth{};  // in the last step, which is a lower bound
  int steps = 0;

  TS_INLINE void start(Team& team) const {
    team.spread(size, [&](int i) {
      T* const row = &probes(i, 0);
      TS_FOR (int j = 0; j < kProbes; ++j) {
        unsigned hash = (i * kProbes + j + 1) * 0x9e3779b9u;
        hash = (hash ^ hash >> 16) * 0x85ebca6bu;
        hash = (hash ^ hash >> 13) * 0xc2b2ae35u;
        row[j] = splat<T>(int(hash ^ hash >> 16) * 0x1p-31f);
      }
    });
  }

  // Doubles the number of steps, and returns the bound that they give. apply(out, in, transposed)
  // multiplies by A or A', and may overwrite `in`.
  template <class F>
  TS_FUNCTION T tighten(Team& team, F apply) {
    const int goal = steps ? 2 * steps : 2;
    T product = steps ? square_root(mean) : splat<T>(1);
    const auto root = [&](T x) {
      TS_FOR (int power = 1; power < goal; power *= 2) x = square_root(x);
      return x;
    };
    TS_FOR (; steps < goal; ++steps) {
      apply(images, probes, steps % 2 == 1);
      const T norm = square_root(inner(team, images, images, size, kProbes));
      const T scale = splat<T>(1) / norm;
      map(team, probes, images, size, kProbes, [&](PackOf<Team> x) { return x * scale; });
      product *= root(norm);
      growth = norm;
    }
    mean = product;
    return product * root(splat<T>(kMargin));
  }
};

}  // namespace
}  // namespace ts
