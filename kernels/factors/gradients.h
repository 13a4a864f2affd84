// The backward passes of the real SVD, eigenvectors, polar factor and null vector, from the forward
// factors. torchsketch/linalg/decompositions has the same rules, with their reasons.
#pragma once

#include "decomposition.h"
#include "qr_gradient.h"

namespace ts {
namespace {

template <class Team>
class FactorGradient {
  using T = ValueOf<Team>;
  using Pack = PackOf<Team>;

 public:
  TS_INLINE FactorGradient(Team& team, const Item<T>& item, int operation, FactorShape shape,
                           Arena<Team>& arena)
      : team_(team),
        item_(item),
        operation_(operation),
        m_(shape.rows),
        n_(shape.columns),
        Y_(arena.take(n_, m_)),
        U_(arena.take(operation == kNullGradient ? 2 : n_, m_)),
        U_bar_(arena.take(operation == kNullGradient ? 1 : n_, m_)),
        V_(arena.take(n_, n_)),
        core_(arena.take(operation == kNullGradient ? 2 : n_, n_)),
        J_(arena.take(operation == kNullGradient ? 0 : n_, n_)),
        K_(arena.take(operation == kSvdGradient || operation == kEighGradient ? n_ : 0, n_)),
        values_(arena.take(1, n_)),
        bar_(arena.take(1, n_)),
        errors_(arena.take(1, n_)) {}

  TS_FUNCTION void run() {
    team_.load(V_, item_[kRight], n_, n_);
    team_.load(values_, item_[kValues], 1, n_);
    load_or_clear(bar_, kValuesBar, 1, n_);
    const T largest = larger(magnitude(values_[0]), magnitude(values_[n_ - 1]));
    unit_ = largest == T{} ? T{} : splat<T>(1) / larger(largest, least_normal<T>());
    team_.wait();
    map(team_, values_, values_, 1, n_, [&](Pack x) { return x * unit_; });
    operation_ == kNullGradient ? of_null_vector() : of_factors();
    if (operation_ == kEighGradient) fold_into_lower_triangle();
    if (item_.has(kLeftOut)) team_.store(item_[kLeftOut], Y_, n_, m_, Unchanged{});
  }

 private:
  // To the values, a decomposition's rounding errors look like this many eps in each entry.
  static constexpr int kEntryEps = 4;

  TS_FUNCTION void load_or_clear(Matrix<Team> to, int slot, int count, int length) {
    item_.has(slot) ? team_.load(to, item_[slot], count, length) : clear(team_, to, count, length);
  }

  // 1 / (value j + sign * value i), or 0 if that is within the error of either.
  TS_INLINE T over_pair(int j, int i, int sign) const {
    return reciprocal_above(values_[j] + values_[i] * RealOf<T>(sign),
                            larger(errors_[i], errors_[j]));
  }

  // The least magnitude of a value, sum or difference that this gradient divides by.
  TS_INLINE T least_divisor() const {
    const int last = n_ - 1;
    const bool divides_by_values = m_ > n_ && operation_ != kNullGradient;
    T least = divides_by_values ? magnitude(values_[last]) : splat<T>(1);
    TS_FOR (int k = 0; k < last; ++k) {
      if (k + 1 < last && (operation_ == kPolarGradient || operation_ == kNullGradient)) continue;
      const T next = operation_ == kPolarGradient ? -values_[k + 1] : values_[k + 1];
      least = smaller(magnitude(values_[k] - next), least);
    }
    return least;
  }

  // Inside `groups`: the product of the magnitudes of vectors i and k.
  TS_INLINE T overlap(Matrix<Team> X, int i, int k, int length) const {
    Pack part{};
    team_.along(length, [&](int j) { part += magnitude(X.pack(i, j) * X.pack(k, j)); });
    return group_sum(team_, part);
  }

  // As `value_errors` in linalg/derivatives/_ties.py. Its sums are needed only near a tie.
  TS_FUNCTION void find_errors() {
    const T normwise = splat<T>(rounding_of(n_, LimitsOf<T>::eps));
    if (!any<T>(least_divisor() <= normwise))
      return team_.spread(n_, [&](int i) { errors_[i] = normwise; });
    const RealOf<T> floor =
        LimitsOf<T>::floor * (operation_ == kEighGradient ? LimitsOf<T>::floor : 1);
    team_.groups(n_, [&](int i) {
      T sensitivity{};
      TS_FOR (int k = 0; k < n_; ++k) {
        const T left = operation_ == kNullGradient ? splat<T>(1) : overlap(U_, i, k, m_);
        sensitivity += magnitude(values_[k]) * left * overlap(V_, i, k, n_);
      }
      const T error =
          normwise * magnitude(values_[i]) + sensitivity * (kEntryEps * LimitsOf<T>::eps);
      if (team_.leads()) errors_[i] = smaller(error + floor, normwise);
    });
  }

  // The gradient is (U core + (I - U U') U_bar / values) V'. For eigenvectors, U is V.
  TS_FUNCTION void of_factors() {
    const bool is_polar = operation_ == kPolarGradient, is_tall = m_ > n_;
    TS_UNROLL
    for (int slot = kGiven; slot <= kLeftBar; ++slot) {
      const Matrix<Team> to = slot == kGiven ? U_ : U_bar_;
      load_or_clear(is_polar ? Y_ : to, slot, n_, m_);
      if (is_polar) multiply<kAssign>(team_, to, V_.view(), Y_, n_, n_, m_);
    }
    find_errors();
    clear(team_, J_, n_, n_);
    if (item_.has(kLeftBar)) add_row_products(team_, J_, 1, U_, U_bar_, n_, n_, m_);
    if (!is_polar) clear(team_, K_, n_, n_);
    if (!is_polar && item_.has(kRightBar)) {
      team_.load(core_, item_[kRightBar], n_, n_);
      add_row_products(team_, K_, 1, V_, core_, n_, n_, n_);
    }
    team_.spread(n_, [&](int j) {
      core_(j, j) = bar_[j];
      TS_FOR (int i = 0; i < j; ++i) {
        const T left = J_(i, j) - J_(j, i), right = is_polar ? -left : K_(i, j) - K_(j, i);
        const T half = unit_ * RealOf<T>(0.5);
        const T alike = is_polar ? T{} : (left + right) * over_pair(j, i, -1) * half;
        const T opposite =
            operation_ == kEighGradient ? T{} : (left - right) * over_pair(j, i, 1) * half;
        core_(i, j) = alike + opposite, core_(j, i) = alike - opposite;
      }
    });
    if (is_tall) multiply<kSubtract>(team_, U_bar_, J_.transposed(), U_, n_, n_, m_);
    scale_rows(team_, U_bar_, n_, m_, [&](int j) {
      return is_tall ? reciprocal_above(values_[j], errors_[j]) * unit_ : T{};
    });
    multiply<kAdd>(team_, U_bar_, core_.transposed(), U_, n_, n_, m_);
    multiply<kAssign>(team_, Y_, V_.transposed(), U_bar_, n_, n_, m_);
  }

  // An entry below the diagonal also stood for its mirror image, which was never read.
  TS_INLINE void fold_into_lower_triangle() {
    team_.spread(n_, [&](int j) {
      TS_FOR (int i = 0; i < j; ++i) Y_(i, j) += Y_(j, i), Y_(j, i) = T{};
    });
  }

  // With y = (A'WA - least^2)^+ x_bar, it is -W (A x y' + A y x'), and -(A x) (A y) in the weights.
  TS_FUNCTION void of_null_vector() {
    const Matrix<Team> x = core_, y = core_.from(1), images = U_, weights = U_bar_;
    find_errors();
    team_.groups(n_, [&](int j) {
      const T gain = over_pair(j, n_ - 1, -1) * over_pair(j, n_ - 1, 1);
      const T coordinate = dot(team_, V_, j, bar_, 0, n_) * gain;
      if (team_.leads()) x[j] = coordinate;
    });
    multiply<kAssign>(team_, y, x.view(), V_, 1, n_, n_);
    copy(team_, x, V_.from(n_ - 1), 1, n_);
    team_.load(Y_, item_[kGiven], n_, m_);
    map(team_, Y_, Y_, n_, m_, [&](Pack entry) { return entry * unit_; });
    multiply<kAssign>(team_, images, core_.view(), Y_, 2, n_, m_);
    if (item_.has(kRowWeights)) {
      team_.load(weights, item_[kRowWeights], 1, m_);
      team_.strips(m_, [&](int i) {
        const Pack product = -images.pack(0, i) * images.pack(1, i);
        const auto is_ignored = (weights.pack(0, i) == Pack{}) & !is_finite(product);
        Y_.pack(0, i) = is_ignored ? Pack{} : product;
      });
      if (item_.has(kWeightsBar)) team_.store(item_[kWeightsBar], Y_, 1, m_, Unchanged{});
      weigh_rows(team_, images, weights, 2, m_, Unchanged{});
    }
    team_.entries(n_, m_, [&](int j, int i) {
      Y_.pack(j, i) = (images.pack(0, i) * y[j] + images.pack(1, i) * x[j]) * -unit_;
    });
  }

  Team& team_;
  const Item<T>& item_;
  const int operation_, m_, n_;
  // Y ends as the gradient. J = U'U_bar and K = V'V_bar.
  const Matrix<Team> Y_, U_, U_bar_, V_, core_, J_, K_, values_, bar_;
  // The rounding error that each value may carry, over the largest value.
  const Matrix<Team> errors_;
  // 1 over the largest value, by which `values_` is multiplied.
  T unit_{};
};

// Lays a task's workspace out in the arena, and if it `runs`, returns as Decomposition::run does.
template <bool runs, bool is_gradient, bool complex, class Team>
TS_INLINE ValueOf<Team> take_task(Team& team, const Item<ValueOf<Team>>& item, int operation,
                                  FactorShape shape, Arena<Team>& arena) {
  if constexpr (!is_gradient) {
    Decomposition<Team, complex> task(team, item, operation, shape, arena);
    if constexpr (runs) return task.run();
  } else if (operation == kQrGradient) {
    QrGradient<Team> task(team, item, shape, arena);
    if constexpr (runs) task.run();
  } else {
    FactorGradient<Team> task(team, item, operation, shape, arena);
    if constexpr (runs) task.run();
  }
  return ValueOf<Team>{};
}

// Carries out an operation in `memory`.
template <bool is_gradient, bool complex, class Team>
TS_INLINE ValueOf<Team> factor_item(Team& team, const Item<ValueOf<Team>>& item, int operation,
                                    FactorShape shape, ValueOf<Team>* memory) {
  Arena<Team> arena{memory, 0};
  return take_task<true, is_gradient, complex>(team, item, operation, shape, arena);
}

// How many entries of memory that takes.
template <bool is_gradient, bool complex, class Team>
TS_INLINE Index factor_workspace(Team& team, int operation, FactorShape shape) {
  Arena<Team> arena{nullptr, 0};
  take_task<false, is_gradient, complex>(team, {}, operation, shape, arena);
  return arena.used;
}

}  // namespace
}  // namespace ts
