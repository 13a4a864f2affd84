// Householder reflections of a matrix that is held whole, with Q orthonormal at any rank.
//
// Q = H_0 H_1 ... diag(phases), where H_k = I - weight_k u_k u_k' and u_k is zero before entry k.
// The phases make the diagonal of R real and not negative. A column with nothing below the diagonal
// is not reflected, so a triangular matrix keeps all its bits.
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

  // Q'AQ is real and tridiagonal for a Hermitian A, which is overwritten. Entry k of `beside`
  // couples k and k + 1. `step` is room for one vector.
  TS_FUNCTION void tridiagonalize(Team& team, Columns A, Columns step, Matrix<Team> diagonal,
                                  Matrix<Team> beside) const {
    team.spread(
        1, [&](int) { phases_.set(0, 0, {splat<T>(1)}), weights_[0] = beside[length_ - 1] = T{}; });
    U_.clear(team, count_, length_);
    TS_FOR (int k = 1; k < length_; ++k) {
      step.clear(team, 1, length_);
      team.spread(length_ - k, [&](int i) {
        i ? U_.set(k, k + i, A.at(k - 1, k + i)) : phases_.set(0, k, A.at(k - 1, k));
      });
      build(team, k, [&](int, int, Entry norm) { beside[k - 1] = norm.re; });
      // H A H = A - u q' - q u', where q = p - weight (u'p) u / 2 and p = weight A u.
      with_products(team, k, A, k, length_, [&](int first, auto& products) {
        if (!team.leads()) return;
        for (const Entry& x : products) step.set(0, first++, x.conjugate().times(weights_[k]));
      });
      with_products<1>(team, k, step, 0, 1, [&](int, auto& products) {
        // For a tiny u, the weight times u'p would overflow. The weight times u does not.
        const T half = products[0].re * RealOf<T>(0.5);
        along_from(team, k, length_, [&](int i) {
          step.set_pack(0, i, step.pack(0, i) - U_.pack(k, i).times(weights_[k]).times(half));
        });
        if (team.leads()) phases_.set(0, k, (phases_.at(0, k - 1) * phases_.at(0, k)).phase());
      });
      team.groups(length_ - k, [&](int place) {
        const int j = k + place;
        const Entry of_u = -step.at(0, j).conjugate(), of_q = -U_.at(k, j).conjugate();
        along_from(team, k, length_, [&](int i) {
          A.set_pack(
              j, i,
              plus_product(plus_product(A.pack(j, i), of_u, U_.pack(k, i)), of_q, step.pack(0, i)));
        });
      });
    }
    team.spread(length_, [&](int k) { diagonal[k] = A.re(k, k); });
  }

  TS_FUNCTION void form_q(Team& team, Columns Q) const {
    Q.clear(team, steps_, length_);
    team.spread(steps_, [&](int k) { Q.set(k, k, phases_.at(0, k)); });
    TS_FOR (int k = steps_ - 1; k >= 0; --k) reflect(team, k, Q, k, steps_);
    if (!complex || steps_ > 2) return;
    // With so few columns, the rounding of their phases would be most of the error allowed.
    team.groups(steps_, [&](int k) {
      Number<T, false> squares[1];
      long_sums(team, 0, length_, squares,
                [&](int i, auto& parts) { parts[0].re += Q.pack(k, i).squared(); });
      const T shrink = (squares[0].re - 1) * RealOf<T>(0.5);
      team.along(length_,
                 [&](int i) { Q.set_pack(k, i, Q.pack(k, i) - Q.pack(k, i).times(shrink)); });
    });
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
  template <class Put>
  TS_INLINE void build(Team& team, int k, Put put) const {
    team.groups(1, [&](int) {
      const Entry head = phases_.at(0, k), phase = head.phase();
      Number<T, false> squares[1];
      long_sums(team, pack_start<Team>(k), length_, squares,
                [&](int i, auto& parts) { parts[0].re += U_.pack(k, i).squared(); });
      const T below = squares[0].re, size = head.size();
      if (!team.leads()) return;
      const MaskOf<T> reflects = below > splat<T>(LimitsOf<T>::floor * LimitsOf<T>::floor);
      const T norm = reflects ? square_root(below + head.squared()) : size;
      const Entry leading = phase.times(norm + size);
      weights_[k] = reflects ? splat<T>(2) / (below + leading.squared()) : T{};
      U_.set(k, k, leading);
      phases_.set(0, k, choose(reflects, -phase, phase));
      put(k, k, Entry{norm});
    });
  }

  // Calls f(first, products) in a group, with u_k' times each column of a tile of Z. The tiles
  // cover [begin, end), and have N columns and then fewer.
  template <int N = (complex ? (Team::tile + 1) / 2 : Team::tile), class F>
  TS_INLINE void with_products(Team& team, int k, Columns Z, int begin, int end, F f) const {
    const int tiles = (end - begin) / N;
    team.shared_groups(tiles, Index(length_ - k) * 2 * N, [&](int tile) {
      const int first = begin + tile * N;
      Entry products[N];
      long_sums(team, pack_start<Team>(k), length_, products, [&](int i, auto& parts) {
        const Entries u = U_.pack(k, i).conjugate();
        TS_UNROLL
        for (int c = 0; c < N; ++c) parts[c] = plus_product(parts[c], u, Z.pack(first + c, i));
      });
      f(first, products);
    });
    if constexpr (N > 1) {
      if (begin + tiles * N < end) with_products<N / 2>(team, k, Z, begin + tiles * N, end, f);
    }
  }

  // Applies H_k to the columns [begin, end) of Z.
  TS_FUNCTION void reflect(Team& team, int k, Columns Z, int begin, int end) const {
    with_products(team, k, Z, begin, end, [&](int first, auto& factors) {
      constexpr int N = sizeof factors / sizeof(Entry);
      TS_UNROLL
      for (int c = 0; c < N; ++c) factors[c] = factors[c].times(-weights_[k]);
      along_from(team, k, length_, [&](int i) {
        const Entries u = U_.pack(k, i);
        TS_UNROLL
        for (int c = 0; c < N; ++c)
          Z.set_pack(first + c, i, plus_product(Z.pack(first + c, i), factors[c], u));
      });
    });
  }

  const Columns U_;
  const int count_, length_, steps_;
  const Columns phases_;
  const Matrix<Team> weights_;
};

}  // namespace
}  // namespace ts
