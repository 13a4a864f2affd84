// Factors a square M with its columns reordered, at a third of the cost of its inverse.
//
// M = L U in blocks. U has identities on its diagonal, and the inverses of L's diagonal blocks are
// stored in their place, so that both factoring and solving are matrix products.
#pragma once

#include "gauss_jordan.h"

namespace ts {
namespace {

template <class Team>
struct BlockLu {
  using T = ValueOf<Team>;
  static constexpr int kBlock = GaussJordan<Team>::kBlock;

  Team& team;
  const int size;
  const GaussJordan<Team> elimination;
  const Matrix<Team> W;      // M, and then its factors
  const Matrix<Team> order;  // the column of M in each place

  TS_INLINE BlockLu(Team& members, int rows, Arena<Team>& arena)
      : team(members),
        size(rows),
        elimination(team, size, arena),
        W(elimination.W),
        order(arena.take(1, size)) {}

  // Returns false at a pivot that is not above `least_pivot`.
  TS_FUNCTION bool factor(T least_pivot) const {
    team.spread(size, [&](int j) { order[j] = T(j); });
    TS_FOR (int first = 0; first < size; first += kBlock) {
      const int steps = smaller(kBlock, size - first), last = first + steps;
      GaussJordan<Team> block = elimination;
      block.W = W.from(first, first), block.size = size - first;
      if (!block.eliminate(steps, least_pivot)) return false;
      team.spread(1, [&](int) { turn_into_swaps(block.pivots, steps); });
      swap_columns(order.from(0, first), 1, steps);
      swap_columns(block.W, steps, steps);
      team.shared_ranges(size, kBlock, Index(steps) * (size - last + 64), [&](int top, int rows) {
        const int above = larger(smaller(first - top, rows), 0), below = larger(top, last);
        swap_columns(W.from(top, first), above, steps);
        if (below >= top + rows) return;
        swap_columns(W.from(below, first), top + rows - below, steps);
        multiply<kSubtract>(team, W.from(below, last), W.from(below, first).view(),
                            W.from(first, last), top + rows - below, steps, size - last);
      });
    }
    return true;
  }

  // The rows of X become those of B M^-1. B is overwritten, and its columns are in `order`.
  TS_FUNCTION void divide_rows(Matrix<Team> X, Matrix<Team> B, int count) const {
    blocks<false>([&](int first, int steps, int last) {
      shared_multiply<kSubtract>(team, B.from(0, last), B.from(0, first).view(),
                                 W.from(first, last), count, steps, size - last);
    });
    blocks<true>([&](int first, int steps, int) {
      multiply<kAssign>(team, X.from(0, first), B.from(0, first).view(), W.from(first, first),
                        count, steps, steps);
      shared_multiply<kSubtract>(team, B, X.from(0, first).view(), W.from(first), count, steps,
                                 first);
    });
  }

  // X = M^-1 B, likewise. The rows of X are in `order`.
  TS_FUNCTION void divide_columns(Matrix<Team> X, Matrix<Team> B, int count) const {
    blocks<false>([&](int first, int steps, int last) {
      multiply<kAssign>(team, X.from(first), W.from(first, first).view(), B.from(first), steps,
                        steps, count);
      shared_multiply<kSubtract>(team, B.from(last), W.from(last, first).view(), X.from(first),
                                 size - last, steps, count);
    });
    blocks<true>([&](int first, int steps, int) {
      shared_multiply<kSubtract>(team, X, W.from(0, first).view(), X.from(first), first, steps,
                                 count);
    });
  }

 private:
  template <bool backwards, class F>
  TS_INLINE void blocks(F f) const {
    const int count = (size + kBlock - 1) / kBlock;
    TS_FOR (int b = 0; b < count; ++b) {
      const int first = (backwards ? count - 1 - b : b) * kBlock,
                steps = smaller(kBlock, size - first);
      f(first, steps, first + steps);
    }
  }

  // Swapping each column k in turn with the one that is then named brings pivot k to place k.
  static TS_INLINE void turn_into_swaps(Matrix<Team> pivots, int steps) {
    TS_FOR (int k = 0; k < steps; ++k) {
      TS_FOR (; pivots[k] < T(k);) pivots[k] = pivots[int(pivots[k])];
    }
  }

  TS_INLINE void swap_columns(Matrix<Team> A, int rows, int steps) const {
    constexpr int N = 4;
    const auto swap = [&](int i, auto height) {
      T* const top = &A(i, 0);
      const Index stride = A.stride;
      TS_FOR (int k = 0; k < steps; ++k) {
        T *one = top + k, *other = top + int(elimination.pivots[k]);
        TS_UNROLL
        for (int c = 0; c < decltype(height)::value; ++c) {
          const T entry = one[c * stride];
          one[c * stride] = other[c * stride], other[c * stride] = entry;
        }
      }
    };
    team.spread(rows / N, [&](int band) { swap(band * N, Count<N>{}); });
    team.spread(rows % N, [&](int i) { swap(rows - 1 - i, Count<1>{}); });
  }
};

}  // namespace
}  // namespace ts
