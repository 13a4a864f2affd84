// Inverts a square matrix, by Gauss-Jordan elimination with partial pivoting.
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
  int size;  // the columns of W, all of which take part
  Matrix<Team> W;
  const Matrix<Team> multipliers, spare;
  const Matrix<Team> open;    // j + 1 in a column j that has had no pivot, and else 0
  const Matrix<Team> pivots;  // the column of each step

  TS_INLINE GaussJordan(Team& members, int rows, Arena<Team>& arena)
      : team(members),
        size(rows),
        W(arena.take(size, size)),
        multipliers(arena.take(size, kBlock)),
        spare(arena.take(1, size)),
        open(arena.take(1, size)),
        pivots(arena.take(1, size)) {}

  // Takes a step for each of the first rows, within those. Returns false at a pivot that is not
  // above `least_pivot`. Then entry (k, pivot l) of W is entry (pivot k, l) of the inverse.
  TS_FUNCTION bool eliminate(int rows, T least_pivot) const {
    clear(team, spare, 1, size);
    clear(team, open, 1, size);
    team.spread(size, [&](int j) { open[j] = T(j + 1); });
    return eliminate<kBlock>(0, rows, least_pivot);
  }

  // inverse = W'^-1.
  TS_FUNCTION bool invert(Matrix<Team> inverse, T least_pivot) const {
    if (!eliminate(size, least_pivot)) return false;
    // Only rows are cheap to move.
    team.entries(size, size, [&](int k, int j) { inverse.pack(int(pivots[k]), j) = W.pack(k, j); });
    team.load(W, inverse.view(), size, size);
    team.entries(size, size, [&](int l, int j) { inverse.pack(l, j) = W.pack(int(pivots[l]), j); });
    return true;
  }

 private:
  // Takes steps [begin, end) within those rows, N at a time.
  template <int N>
  TS_FUNCTION bool eliminate(int begin, int end, T least_pivot) const {
    TS_FOR (int first = begin; first < end; first += N) {
      const int last = smaller(first + N, end), steps = last - first;
      if constexpr (N == kPanel) {
        TS_FOR (int k = first; k < last; ++k) {
          if (!take_pivot(k, first, last, least_pivot)) return false;
        }
      } else {
        if (!eliminate<kPanel>(first, last, least_pivot)) return false;
      }
      team.shared_ranges(end - begin, kBlock, Index(steps) * size, [&](int top, int rows) {
        const int from = begin + top, to = from + rows;
        clear_columns(first, steps, from, smaller(to, first));
        clear_columns(first, steps, larger(from, last), to);
      });
    }
    return true;
  }

  // Takes step k within the rows [first, last).
  TS_INLINE bool take_pivot(int k, int first, int last, T least_pivot) const {
    const Matrix<Team> row = W.from(k), places = open;
    Pack peaks{}, where{};
    team.strips(size, [&](int j) {
      const Pack place = places.pack(0, j),
                 entry = place > Pack{} ? magnitude(row.pack(0, j)) : Pack{};
      where = entry > peaks ? place : where;
      peaks = larger(entry, peaks);
    });
    const T largest = team.team_max(peaks);
    if (!(largest > least_pivot)) return false;
    const T place = team.team_max(peaks == largest ? where : Pack{}),
            scale = 1 / row[int(place) - 1];
    // The other rows; where there are too few, the spare one.
    Matrix<Team> others[kPanel - 1];
    T factors[kPanel - 1];
    TS_UNROLL
    for (int c = 0; c < kPanel - 1; ++c) {
      const int i = first + c + (first + c >= k);
      others[c] = i < last ? W.from(i) : spare;
      factors[c] = i < last ? others[c][int(place) - 1] : 0;
    }
    team.wait();
    team.strips(size, [&](int j) {
      const auto is_pivot = places.pack(0, j) == place;
      const Pack x = row.pack(0, j) = is_pivot ? splat<Pack>(scale) : row.pack(0, j) * scale;
      places.pack(0, j) = is_pivot ? Pack{} : places.pack(0, j);
      TS_UNROLL
      for (int c = 0; c < kPanel - 1; ++c) {
        others[c].pack(0, j) = (is_pivot ? Pack{} : others[c].pack(0, j)) - factors[c] * x;
      }
    });
    team.spread(1, [&](int) { pivots[k] = place - 1; });
    return true;
  }

  // Applies `steps` finished steps from `first` on to the rows [from, to).
  TS_INLINE void clear_columns(int first, int steps, int from, int to) const {
    if (from >= to) return;
    const Matrix<Team> rows = W.from(from), factors = multipliers.from(from);
    // A panel that is short repeats its last column, which by then reads as zero.
    team.spread((steps + kPanel - 1) / kPanel, [&](int panel) {
      Index columns[kPanel];
      TS_UNROLL
      for (int c = 0; c < kPanel; ++c)
        columns[c] = int(pivots[first + smaller(panel * kPanel + c, steps - 1)]);
      T *row = rows.data, *out = factors.data + panel * kPanel;
      TS_FOR (int i = from; i < to; ++i, row += rows.stride, out += factors.stride) {
        TS_UNROLL
        for (int c = 0; c < kPanel; ++c) out[c] = row[columns[c]], row[columns[c]] = 0;
      }
    });
    multiply<kSubtract>(team, rows, factors.view(), W.from(first), to - from, steps, size);
  }
};

}  // namespace
}  // namespace ts
