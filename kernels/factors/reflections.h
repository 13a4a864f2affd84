// Householder QR of a matrix that is held whole, with Q orthonormal at any rank.
//
// Q = H_0 H_1 ... diag(phases), where H_k = I - weight_k u_k u_k'. The phases make the diagonal of
// R real and not negative. A column with nothing below the diagonal is not reflected, so a
// triangular matrix keeps all its bits.
#pragma once

#include "numbers.h"

namespace ts {
namespace {

template <class Team, bool complex>
class Reflections {
  using T = ValueOf<Team>;
  using Columns = Vectors<Team, complex>;
  using Entry = typename Columns::Entry;
  using Entries = typename Columns::Entries;

 public:
  // `columns` holds the matrix, and will hold the vectors u.
  TS_INLINE Reflections(Arena<Team>& arena, Columns columns, int count, int length)
      : U_(columns),
        count_(count),
        length_(length),
        steps_(smaller(count, length)),
        phases_(arena, 1, steps_),
        weights_(arena.take(1, steps_)) {}

  // Calls put(i, k, R(i, k)) for each entry on or above the diagonal.
  template <class Put>
  TS_FUNCTION void factor(Team& team, Put put) const {
    TS_FOR (int k = 0; k < count_; ++k) {
      team.spread(smaller(k + 1, steps_), [&](int i) {
        if (i < k) put(i, k, phases_.at(0, i).conjugate() * U_.at(k, i));
        if (i == k) phases_.set(0, k, U_.at(k, k));  // until `build` has read it
        U_.set(k, i, {});
      });
      if (k >= steps_) continue;
      build(team, k, put);
      reflect(team, k, U_, k + 1, count_);
    }
  }

  TS_FUNCTION void form_q(Team& team, Columns Q) const {
    Q.clear(team, steps_, length_);
    team.spread(steps_, [&](int k) { Q.set(k, k, phases_.at(0, k)); });
    TS_FOR (int k = steps_ - 1; k >= 0; --k) reflect(team, k, Q, k, steps_);
  }

  // Factors, and keeps only Q.
  TS_INLINE void orthonormalize(Team& team, Columns Q) const {
    factor(team, [](int, int, Entry) {});
    form_q(team, Q);
  }

  // That of a real, square Q.
  TS_INLINE T determinant() const {
    T product = splat<T>(1);
    TS_FOR (int k = 0; k < steps_; ++k)
      product *= weights_[k] > T{} ? -phases_.re[k] : phases_.re[k];
    return product;
  }

 private:
  // The vectors u_k are zero before entry k, so whole packs of them can be passed over.
  static TS_INLINE int skipped(int k) { return k / Team::width * Team::width; }

  template <class Put>
  TS_INLINE void build(Team& team, int k, Put put) const {
    team.groups(1, [&](int) {
      const Entry head = phases_.at(0, k), phase = head.phase();
      Number<T, false> squares[1];
      long_sums(team, skipped(k), length_, squares,
                [&](int i, auto& parts) { parts[0].re += U_.pack(k, i).squared(); });
      const T below = squares[0].re, size = head.size();
      if (!team.leads()) return;
      const MaskOf<T> reflects = below > splat<T>(LimitsOf<T>::floor * LimitsOf<T>::floor);
      const T norm = reflects ? square_root(below + head.squared()) : size;
      weights_[k] = reflects ? splat<T>(1) / (norm * (norm + size)) : T{};
      U_.set(k, k, phase.times(norm + size));
      phases_.set(0, k, choose(reflects, -phase, phase));
      put(k, k, Entry{norm});
    });
  }

  // Applies H_k to the columns [begin, end) of Z, in tiles of N and then of smaller sizes.
  template <int N = (complex ? (Team::tile + 1) / 2 : Team::tile)>
  TS_INLINE void reflect(Team& team, int k, Columns Z, int begin, int end) const {
    const int tiles = (end - begin) / N, offset = skipped(k), length = length_ - offset;
    team.shared_groups(tiles, Index(length) * 2 * N, [&](int tile) {
      const int first = begin + tile * N;
      Entry factors[N];
      long_sums(team, offset, length_, factors, [&](int i, auto& parts) {
        const Entries u = U_.pack(k, i).conjugate();
        TS_UNROLL
        for (int c = 0; c < N; ++c) parts[c] = plus_product(parts[c], u, Z.pack(first + c, i));
      });
      TS_UNROLL
      for (int c = 0; c < N; ++c) factors[c] = factors[c].times(-weights_[k]);
      team.along(length, [&](int i) {
        const Entries u = U_.pack(k, offset + i);
        TS_UNROLL
        for (int c = 0; c < N; ++c)
          Z.set_pack(first + c, offset + i,
                     plus_product(Z.pack(first + c, offset + i), factors[c], u));
      });
    });
    if constexpr (N > 1) {
      if (begin + tiles * N < end) reflect<N / 2>(team, k, Z, begin + tiles * N, end);
    }
  }

  const Columns U_;
  const int count_, length_, steps_;
  const Columns phases_;
  const Matrix<Team> weights_;
};

}  // namespace
}  // namespace ts
