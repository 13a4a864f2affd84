// The backward pass of a real QR that is not wide. qr_vjp in torchsketch/linalg/decompositions has
// the same rule.
#pragma once

#include "../dense/triangle.h"
#include "job.h"
#include "numbers.h"

namespace ts {
namespace {

// With M = Q'Q_bar - R_bar R', and `turn` the lower triangle of M - M', the gradient is
// (Q turn + (I - Q Q') Q_bar) R'^-1 + Q R_bar.
template <class Team>
class QrGradient {
  using T = ValueOf<Team>;

 public:
  TS_INLINE QrGradient(Team& team, const Item<T>& item, FactorShape shape, Arena<Team>& arena)
      : team_(team),
        item_(item),
        m_(shape.rows),
        n_(shape.columns),
        Q_(arena.take(n_, m_)),
        Y_(arena.take(n_, m_)),
        R_(arena.take(n_, n_)),
        R_bar_(arena.take(n_, n_)),
        M_(arena.take(n_, n_)),
        scales_(arena.take(1, n_)),
        reciprocals_(arena.take(1, n_)) {}

  TS_FUNCTION void run() {
    team_.load(Q_, item_[kGiven], n_, m_);
    team_.load(R_, item_[kRight].transposed(), n_, n_);
    clear(team_, M_, n_, n_);
    if (item_.has(kLeftBar)) {
      team_.load(Y_, item_[kLeftBar], n_, m_);
      add_row_products(team_, M_, 1, Q_, Y_, n_, n_, m_);
    }
    if (item_.has(kLeftBar) && m_ > n_) {
      multiply<kSubtract>(team_, Y_, M_.transposed(), Q_, n_, n_, m_);
    } else {
      clear(team_, Y_, n_, m_);
    }
    if (item_.has(kRightBar)) {
      team_.load(R_bar_, item_[kRightBar].transposed(), n_, n_);
      team_.spread(n_, [&](int i) {
        TS_FOR (int j = 0; j < i; ++j) R_bar_(i, j) = T{};
      });
      add_row_products(team_, M_, -1, R_bar_, R_, n_, n_, n_);
    }
    team_.spread(n_, [&](int i) {
      TS_FOR (int j = 0; j < i; ++j) M_(i, j) -= M_(j, i), M_(j, i) = T{};
      M_(i, i) = T{};
    });
    multiply<kAdd>(team_, Y_, M_.transposed(), Q_, n_, n_, m_);
    divide_by_triangle();
    if (item_.has(kRightBar)) multiply<kAdd>(team_, Y_, R_bar_.transposed(), Q_, n_, n_, m_);
    team_.store(item_[kLeftOut], Y_, n_, m_, Unchanged{});
  }

 private:
  // Y = Y R'^-1. A column whose pivot is only rounding error counts as absent.
  TS_FUNCTION void divide_by_triangle() {
    team_.spread(n_, [&](int j) {
      T peak{};
      TS_FOR (int i = 0; i <= j; ++i) peak = larger(magnitude(R_(i, j)), peak);
      const T scale = scales_[j] = power_of_two(clamp_exponent(-exponent_of(peak)));
      TS_FOR (int i = 0; i <= j; ++i) R_(i, j) *= scale;
      reciprocals_[j] = reciprocal_above(R_(j, j), splat<T>(rounding_of(n_, LimitsOf<T>::eps)));
    });
    Triangle<Team>{R_, reciprocals_, n_}.solve(team_, Y_, m_);
    scale_rows(team_, Y_, n_, m_, [&](int j) { return scales_[j]; });
  }

  Team& team_;
  const Item<T>& item_;
  const int m_, n_;
  // Q and Y are kept as their columns, and the square matrices as their rows. Y starts as Q_bar,
  // and ends as the gradient.
  const Matrix<Team> Q_, Y_, R_, R_bar_, M_, scales_, reciprocals_;
};

}  // namespace
}  // namespace ts
