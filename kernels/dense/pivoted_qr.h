// R = J'V up to rounding noise, where V has as few rows as that allows and J has orthonormal rows.
//
// This is Householder QR with column pivoting, with the columns left in their places.
#pragma once

#include "cutoff.h"
#include "products.h"

namespace ts {
namespace {

template <class Team>
struct PivotedQr {
  using T = ValueOf<Team>;
  using Pack = PackOf<Team>;
  using Mask = MaskOf<T>;

  Matrix<Team> V, J;     // V holds R on entry; row k of J holds reflector k until the end
  Matrix<Team> squares;  // of each column, from the present row down
  int size;
  int active;                       // rows of V from here on are zero in every lane
  T count;                          // the rows that each lane keeps
  T pivot_position, pivot_squares;  // of the last step

  Mask is_doubtful{};  // whether a column could not be told clearly from its rounding errors

  // That is so from this far below the estimate of their squares, to this far above.
  static constexpr int kDoubtBelow = 9, kDoubtAbove = 16;

  // How many rows later products must cover.
  TS_INLINE int rows() const {
#ifdef TS_FIXED_SHAPE
    return size;
#else
    return active;
#endif
  }

  // Applies I - u u' to N packs of rows k and below, and sums the squares below row k.
  template <int N>
  TS_INLINE void reflect_strip(int k, int j) const {
    Pack factors[N] = {}, sums[N] = {};
    TS_INNER_FOR (int i = k; i < size; ++i) {
      TS_UNROLL
      for (int c = 0; c < N; ++c) factors[c] += J(k, i) * V.pack(i, j + c * Team::width);
    }
    TS_UNROLL
    for (int c = 0; c < N; ++c) V.pack(k, j + c * Team::width) -= J(k, k) * factors[c];
    TS_FOR (int i = k + 1; i < size; ++i) {
      const T u = J(k, i);
      TS_UNROLL
      for (int c = 0; c < N; ++c) {
        const Pack entry = V.pack(i, j + c * Team::width) -= u * factors[c];
        sums[c] += entry * entry;
      }
    }
    TS_UNROLL
    for (int c = 0; c < N; ++c) squares.pack(0, j + c * Team::width) = sums[c];
  }

  TS_INLINE void reflect(Team& team, int k) const {
    constexpr int N = Team::tile > 1 ? 4 : 1;
    team.shared_strips((size + N - 1) / N, Index(size - k) * 6 * N * Team::width, [&](int first) {
      if ((first + Team::width) * N - Team::width < size) return reflect_strip<N>(k, first * N);
      if constexpr (N > 1) {
        for (int j = first * N; j < size; j += Team::width) reflect_strip<1>(k, j);
      }
    });
  }

  // One step, in the lanes whose rows k and below are above `negligible`.
  TS_INLINE Mask eliminate(Team& team, int k, Mask live, T negligible) {
    T best{}, position{}, remainder{};
    TS_INNER_FOR (int j = 0; j < size; ++j) {
      remainder += squares[j];
      position = squares[j] > best ? splat<T>(j) : position;
      best = larger(squares[j], best);
    }
    pivot_position = position, pivot_squares = best;
    live = live & (remainder > negligible * negligible);
    if (k + 1 == size || !any<T>(live)) return live;

    team.spread(size - k, [&](int i) {
      T entry{};
      Lane<T>::exchange(&V(k + i, 0), size, position, live, entry);
      J(k, k + i) = entry;
    });
    const T norm = J(k, k) < T{} ? -square_root(best) : square_root(best);
    const T leading = J(k, k) + norm,
            scale = live ? splat<T>(1) / square_root(norm * leading) : T{};
    team.wait();
    team.spread(size - k,
                [&](int i) { J(k, k + i) = live ? (i ? J(k, k + i) : leading) * scale : T{}; });
    reflect(team, k);
    team.spread(1, [&](int) {
      T entry = -norm;
      Lane<T>::exchange(&V(k, 0), size, position, live, entry);
    });
    return live;
  }

  // Multiplies the reflectors out, from the last, as far as the rows that are kept.
  TS_INLINE void accumulate(Team& team) const {
    TS_FOR (int k = size - 1; k >= 0; --k) {
      if (k >= active) continue;
      const int skipped = k / Team::width * Team::width;
      const Matrix<Team> tail{J.data + skipped, J.stride};
      deflate_rows(team, tail, k, rows(), size - skipped);
      const T head = J(k, k);
      team.wait();
      team.spread(size - k, [&](int i) { J(k, k + i) = splat<T>(i == 0) - head * J(k, k + i); });
    }
  }

  // After step k, zeroes each column of which only its own rounding errors are left. `noise` holds
  // their squares, to which the step adds those of the pivot column times its multiplier.
  TS_INLINE void flush_noise(Team& team, int k, Mask live, Matrix<Team> noise) {
    T inherited{};
    TS_FOR (int j = 0; j < size; ++j)
      inherited = pivot_position == splat<T>(j) ? noise[j] : inherited;
    inherited = live ? inherited / pivot_squares : T{};
    team.wait();
    Pack doubts{};
    team.strips(size, [&](int j) {
      noise.pack(0, j) += V.pack(k, j) * V.pack(k, j) * inherited;
      const Pack left = squares.pack(0, j), errors = noise.pack(0, j);
      const auto is_signal = left > errors;
      const auto is_near = (left * kDoubtBelow > errors) & (left < errors * kDoubtAbove);
      doubts += is_near ? splat<Pack>(1) : Pack{};
      squares.pack(0, j) = is_signal ? squares.pack(0, j) : Pack{};
      TS_FOR (int i = k + 1; i < size; ++i) V.pack(i, j) = is_signal ? V.pack(i, j) : Pack{};
    });
    if constexpr (Team::declines_doubt) is_doubtful |= live & (team.team_sum(doubts) > T{});
  }

  // Stops at the rows that are both below the cutoff and no larger than rounding errors. With a
  // `column_eps`, each column is also judged on its own scale, so that its units do not matter.
  TS_FUNCTION void factor(Team& team, Mask live, Cutoff<T> cutoff, T frobenius,
                          RealOf<T> column_eps, Matrix<Team> spare_row) {
    // The remainder of an exactly deficient matrix measures up to sqrt(size) / 3 eps, and then 7.
    const int rounding_eps = smaller(larger(size / 12, 4), 12);
    const RealOf<T> rounding = LimitsOf<T>::eps * rounding_eps,
                    own = column_eps * (rounding_eps + 4);
    const T noise = larger(frobenius * rounding, splat<T>(LimitsOf<T>::floor));
    T negligible = splat<T>(LimitsOf<T>::floor);
    clear(team, J, size, size);
    team.strips(size, [&](int j) {
      Pack sum{};
      TS_FOR (int i = 0; i < size; ++i) sum += V.pack(i, j) * V.pack(i, j);
      squares.pack(0, j) = sum;
      if (column_eps > 0) spare_row.pack(0, j) = sum * own * own;
    });
    TS_FOR (int k = 0; k < size; ++k) {
      if (active < k) continue;
      live = eliminate(team, k, live, negligible);
      if (column_eps > 0 && k + 1 < size && any<T>(live)) flush_noise(team, k, live, spare_row);
      count += live ? splat<T>(1) : T{};
      if (any<T>(live)) active = k + 1;
      // The first row is close to the largest singular value, and never above it.
      if (k == 0) {
        negligible = smaller(cutoff.level(square_root(inner(team, V, V, 1, size))), noise);
      }
    }
    team.entries(size, size,
                 [&](int i, int j) { V.pack(i, j) = splat<T>(i) < count ? V.pack(i, j) : Pack{}; });
    accumulate(team);
  }
};

}  // namespace
}  // namespace ts
