// Inverts a square workspace in place, by Gauss-Jordan elimination with partial pivoting.
//
// Step k takes the largest entry of row k among the columns that have had no pivot, and clears that
// column in all other rows. The column of the inverse that arises takes its place, so nothing is
// swapped until the end. Steps reach the other rows in blocks, as matrix products.
#pragma once

#include "../dense/products.h"

namespace ts {
namespace {

template <class Team>
struct GaussJordan {
  using T = ValueOf<Team>;
  using Pack = PackOf<Team>;
  static constexpr int kBlock = 32, kPanel = 4;

  Team& team;
  const int size;
  const Matrix<Team> W, multipliers;
  const Matrix<Team> open;    // j + 1 in a column j that has had no pivot, and else 0
  const Matrix<Team> pivots;  // the column of each step

  TS_INLINE GaussJordan(Team& members, int rows, Arena<Team>& arena)
      : team(members),
        size(rows),
        W(arena.take(size, size)),
        multipliers(arena.take(size, kBlock)),
        open(arena.take(1, size)),
        pivots(arena.take(1, size)) {}

  // inverse = M^-1. Returns false at a pivot that is not above `least_pivot`.
  TS_FUNCTION bool invert(Matrix<Team> inverse, Matrix<Team> M, T least_pivot) const {
    copy(team, W, M, size, size);
    clear(team, open, 1, size);
    team.spread(size, [&](int j) { open[j] = T(j + 1); });
    if (!eliminate<kBlock>(0, size, least_pivot)) return false;
    team.shared_groups(size, Index(size) * 16, [&](int k) {
      if (!team.leads()) return;
      const Matrix<Team> row = inverse.from(int(pivots[k]));
      row.pack(0, (size - 1) / Team::width * Team::width) = Pack{};
      TS_FOR (int l = 0; l < size; ++l) row[l] = W(k, int(pivots[l]));
    });
    return true;
  }

 private:
  // Takes steps [begin, end) within those rows, N at a time.
  template <int N>
  TS_FUNCTION bool eliminate(int begin, int end, T least_pivot) const {
    TS_FOR (int first = begin; first < end; first += N) {
      const int last = smaller(first + N, end);
      if constexpr (N == 1) {
        if (!take_pivot(first, least_pivot)) return false;
      } else {
        if (!eliminate<(N == kBlock ? kPanel : 1)>(first, last, least_pivot)) return false;
      }
      const int steps = last - first;
      team.shared_ranges(end - begin, kBlock, Index(steps) * size, [&](int top, int rows) {
        const int from = begin + top, to = from + rows;
        clear_columns(first, steps, from, smaller(to, first));
        clear_columns(first, steps, larger(from, last), to);
      });
    }
    return true;
  }

  TS_INLINE bool take_pivot(int k, T least_pivot) const {
    Pack part{};
    const auto candidates = [&](int j) {
      return open.pack(0, j) > Pack{} ? magnitude(W.pack(k, j)) : Pack{};
    };
    team.strips(size, [&](int j) { part = larger(candidates(j), part); });
    const T largest = team.team_max(part);
    if (!(largest > least_pivot)) return false;
    part = Pack{};
    team.strips(size, [&](int j) { part = candidates(j) == largest ? open.pack(0, j) : part; });
    const T place = team.team_max(part), scale = 1 / W(k, int(place) - 1);
    team.wait();
    team.strips(size, [&](int j) {
      const auto is_pivot = open.pack(0, j) == place;
      W.pack(k, j) = is_pivot ? splat<Pack>(scale) : W.pack(k, j) * scale;
      open.pack(0, j) = is_pivot ? Pack{} : open.pack(0, j);
    });
    team.spread(1, [&](int) { pivots[k] = place - 1; });
    return true;
  }

  // Applies `steps` finished steps from `first` on to the rows [from, to).
  TS_INLINE void clear_columns(int first, int steps, int from, int to) const {
    if (from >= to) return;
    team.spread(steps, [&](int l) {
      const int column = int(pivots[first + l]);
      TS_FOR (int i = from; i < to; ++i) multipliers(i, l) = W(i, column), W(i, column) = 0;
    });
    multiply<kSubtract>(team, W.from(from), multipliers.from(from).view(), W.from(first), to - from,
                        steps, size);
  }
};

}  // namespace
}  // namespace ts
