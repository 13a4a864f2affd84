// A = L L' for a positive semidefinite A, by Cholesky's method with the largest pivot first.
//
// Its rounding errors in A(i, j) are small beside the root of A(i, i) A(j, j), so it keeps the
// small eigenvalues of a graded matrix (Demmel and Veselic, 1992). The rows stay in their places,
// which makes L a triangle with its rows permuted. Its columns after the last pivot are zero.
#pragma once

#include "numbers.h"

namespace ts {
namespace {

template <class Team, bool complex>
struct PivotedCholesky {
  using T = ValueOf<Team>;
  using Mask = MaskOf<T>;
  using Columns = Vectors<Team, complex>;
  using Entry = typename Columns::Entry;

  // A diagonal entry that has shrunk to this share of itself is only rounding error.
  static constexpr RealOf<T> kNoiseShare = 2 * LimitsOf<T>::eps;
  // In `bars`, for a variable that has been eliminated.
  static constexpr RealOf<T> kEliminated = LimitsOf<T>::largest;

  // Holds the lower triangle of A, and then that of what is left of A - L L'.
  Columns S;
  Columns L;
  // The pivot of each step, and what each diagonal entry must exceed to be one.
  Matrix<Team> pivots, bars;
  int size;

  // Returns the lanes that are positive semidefinite up to rounding. `spare` is room for one row.
  TS_FUNCTION Mask factor(Team& team, Matrix<Team> spare) const {
    L.clear(team, size, size);
    team.spread(size, [&](int i) { bars[i] = magnitude(S.re(i, i)) * kNoiseShare; });
    TS_FOR (int k = 0; k < size; ++k) eliminate(team, k);
    const Mask is_definite = pivots[size - 1] > T{};
    if (!any<T>(!is_definite)) return is_definite;
    return is_definite | leaves_only_noise(team, spare);
  }

 private:
  TS_INLINE Entry symmetric_entry(int i, int j) const {
    return i >= j ? S.at(j, i) : S.at(i, j).conjugate();
  }

  // Entry i of each lane's own column.
  TS_INLINE Entry in_column(T position, int i) const {
    if constexpr (Team::has_one_item) return symmetric_entry(i, int(position));
    Entry entry = symmetric_entry(i, 0);
    TS_FOR (int j = 1; j < size; ++j)
      entry = choose(position == splat<T>(j), symmetric_entry(i, j), entry);
    return entry;
  }

  TS_INLINE void eliminate(Team& team, int k) const {
    T pivot{}, position{};
    TS_FOR (int j = 0; j < size; ++j) {
      const Mask is_better = (S.re(j, j) > pivot) & (S.re(j, j) > bars[j]);
      position = is_better ? splat<T>(j) : position, pivot = is_better ? S.re(j, j) : pivot;
    }
    const Mask has_pivot = pivot > T{};
    const T root = square_root(pivot), reciprocal = splat<T>(1) / root;
    team.wait();
    team.spread(size, [&](int i) {
      const Mask is_open = has_pivot & (bars[i] < splat<T>(kEliminated));
      const Mask is_pivot = has_pivot & (position == splat<T>(i));
      const Entry entry = choose(is_open, in_column(position, i).times(reciprocal), Entry{});
      L.set(k, i, choose(is_pivot, Entry{root}, entry));
      bars[i] = is_pivot ? splat<T>(kEliminated) : bars[i];
      if (i == 0) pivots[k] = pivot;
    });
    if (k + 1 == size) return;
    team.groups(size, [&](int j) {
      const Entry multiplier = -L.at(k, j).conjugate();
      along_from(team, j, size, [&](int i) {
        S.set_pack(j, i, plus_product(S.pack(j, i), multiplier, L.pack(k, i)));
      });
    });
  }

  // Whether each entry between variables that gave no pivot is rounding error on their scale.
  TS_INLINE Mask leaves_only_noise(Team& team, Matrix<Team> excesses) const {
    const RealOf<T> allowance = RealOf<T>(size + 8) / 4;
    clear(team, excesses, 1, size);
    team.spread(size, [&](int j) { bars[j] = square_root(bars[j]); });
    team.spread(size, [&](int j) {
      TS_FOR (int i = j; i < size; ++i) {
        const Mask is_noise = S.at(j, i).sum_of_parts() <= bars[i] * bars[j] * allowance;
        excesses[j] = is_noise ? excesses[j] : splat<T>(1);
      }
    });
    return inner(team, excesses, excesses, 1, size) == T{};
  }
};

}  // namespace
}  // namespace ts
