// One decomposition of one item, from loading it to storing its factors. job.h lists them.
//
// An SVD starts from T = Q R, and rotates the columns of R' until they are V diag(values). U is
// then the Q of T V, so it is orthonormal even where values are zero. That is also less work than
// keeping the product of the rotations.
//
// Eigenvalues come from tridiagonal QL, whose errors are small beside the largest value. For a
// positive semidefinite matrix, Rayleigh quotients then restore the digits that a mildly graded
// diagonal costs. One that is strongly graded is instead factored as L L', and the columns of L are
// rotated until they are V diag(values)^1/2. That keeps the digits of every value.
#pragma once

#include "cholesky.h"
#include "job.h"
#include "reflections.h"
#include "rotations.h"
#include "tridiagonal.h"

namespace ts {
namespace {

// Multiplies each row of a matrix by factor(weight). A row of weight zero becomes zero, whatever it
// held.
template <class Team, class F>
TS_INLINE void weigh_rows(Team& team, Matrix<Team> columns, Matrix<Team> weights, int count,
                          int length, F factor) {
  team.entries(count, length, [&](int j, int i) {
    const PackOf<Team> weight = weights.pack(0, i);
    columns.pack(j, i) = weight == PackOf<Team>{} ? weight : columns.pack(j, i) * factor(weight);
  });
}

template <class Team, bool complex>
class Decomposition {
  using T = ValueOf<Team>;
  using Pack = PackOf<Team>;
  using Columns = Vectors<Team, complex>;
  using Entry = typename Columns::Entry;

 public:
  TS_INLINE Decomposition(Team& team, const Item<T>& item, int operation, FactorShape shape,
                          Arena<Team>& arena)
      : team_(team),
        item_(item),
        operation_(operation),
        rows_(shape.rows),
        count_(operation == kWideQr ? shape.rows : shape.columns),
        length_(operation == kWideQr ? shape.columns : larger(shape.rows, shape.columns)),
        size_(shape.columns),
        A_(arena, count_, length_),
        Z_(arena, operation == kNullVector ? 0 : size_, length_),
        W_(arena, size_, count_),
        V_(operation == kEigh || is_qr() ? Z_ : Columns(arena, size_, size_)),
        exponents_(arena.take(1, count_)),
        roots_(arena.take(operation == kNullVector, length_)),
        values_(arena.take(1, size_)),
        phases_(arena, 1, size_),
        first_(arena, A_, count_, length_),
        second_(arena, W_, size_, size_),
        rotations_(arena, W_, size_, operation == kEigh),
        tridiagonal_(arena, values_, operation == kEigh ? size_ : 0) {}

  // Returns 0, or in a lane that must be run again, the attempt that it asks for.
  TS_FUNCTION T run() {
    load(A_);
    weigh();
    scale();
    if (operation_ == kEigh) return find_eigenvalues();
    const bool has_left = !is_qr() && item_.has(kLeftOut);
    if (has_left) planes([&](int, auto part) { copy(team_, part(Z_), part(A_), count_, length_); });
    W_.clear(team_, size_, count_);
    first_.factor(team_, [&](int i, int k, Entry x) { W_.set(i, k, x.conjugate()); });
    if (is_qr()) return first_.form_q(team_, Z_), store_qr(), T{};
    failed_ = failed_ | rotations_.run(team_, values_, everywhere<T>());
    sort_descending(team_, values_, W_, size_);
    const bool has_vectors = has_left || item_.has(kRightOut) || item_.has(kVectorOut);
    if (has_vectors) find_v();
    if (has_left) {
      multiply_columns<false>(A_, Z_, V_);
      first_.orthonormalize(team_, Z_);
    }
    if (operation_ == kRotation) make_proper();
    if (is_polar()) multiply_columns<true>(A_, Z_, V_);
    if (has_vectors && !is_polar()) fix_phases();
    return store_spectrum(), T{};
  }

 private:
  // QL errs by eps times the ratio of the extreme diagonal entries. A Rayleigh quotient leaves the
  // square of that over the gap to the next value, which is negligible up to this ratio.
  static constexpr int kMostQlGrading = 64;
  // With squared correlations below this, variables on one scale may leave no such gap.
  static constexpr RealOf<T> kNearlyUncorrelated = 1e-4;
  // All lanes take one method. Those that need the other wait for lanes of their own kind.
  static constexpr Attempt kByJacobi = Attempt(1), kByQl = Attempt(2);
  // Before its Cholesky factorization, a matrix is scaled as high as leaves room for its trace.
  static constexpr int kCholeskyExponent = LimitsOf<T>::bias - 10;

  TS_INLINE bool is_qr() const { return operation_ == kQr || operation_ == kWideQr; }

  TS_INLINE bool is_polar() const { return operation_ == kPolar || operation_ == kRotation; }

  // f(plane, part) for the real part, and for any imaginary one.
  template <class F>
  TS_INLINE void planes(F f) const {
    f(0, [](const Columns& X) { return X.re; });
    if constexpr (complex) f(1, [](const Columns& X) { return X.im; });
  }

  TS_FUNCTION void load(Columns A) {
    const bool is_padded = operation_ == kNullVector && rows_ < size_;
    if (is_padded) A.clear(team_, count_, length_);
    planes([&](int plane, auto part) {
      const View<T> given = item_[kGiven + plane];
      team_.load(part(A), operation_ == kWideQr ? given.transposed() : given, count_,
                 is_padded ? rows_ : length_);
    });
    if (operation_ == kEigh) {
      team_.spread(size_, [&](int k) {
        TS_FOR (int i = 0; i < k; ++i) A.set(k, i, A.at(i, k).conjugate());
        if (complex) A.im(k, k) = T{};
      });
    }
  }

  TS_FUNCTION void weigh() {
    if (operation_ != kNullVector || !item_.has(kRowWeights)) return;
    team_.load(roots_, item_[kRowWeights], 1, rows_);
    // With roots below 1, no product overflows. That of a negative weight is NaN.
    map(team_, roots_, roots_, 1, rows_, [](Pack x) { return square_root(x); });
    exponent_ = clamp_exponent(splat<T>(-1) - exponent_of(peak_of(team_, roots_, 1, rows_)));
    const T unit = power_of_two(exponent_);
    planes([&](int, auto part) {
      weigh_rows(team_, part(A_), roots_, count_, rows_, [&](Pack root) { return root * unit; });
    });
  }

  // Each column has a scale of its own in a QR, whose Q does not depend on them.
  TS_FUNCTION void scale() {
    clear(team_, exponents_, 1, count_);
    team_.groups(count_, [&](int k) {
      Peak<Pack> seen;
      planes([&](int, auto part) {
        team_.along(length_, [&](int i) { seen.see(part(A_).pack(k, i)); });
      });
      const T peak = team_.group_max(seen.value());
      if (team_.leads()) exponents_[k] = peak;
    });
    const T peak = peak_of(team_, exponents_, 1, count_);
    const auto exponent_for = [](auto x) {
      return splat<decltype(x)>(kWorkingExponent) - exponent_of(x);
    };
    failed_ = !is_finite(peak), exponent_ += exponent_for(peak);
    map(team_, exponents_, exponents_, 1, count_,
        [&](Pack own) { return exponent_for(is_qr() ? own : peak - Pack{}); });
    team_.groups(count_, [&](int k) {
      Rescale<T> scaled(exponents_[k], failed_);
      // Values are found in descending order, so eigenvalues are found for -A.
      if (operation_ == kEigh) scaled.first = -scaled.first;
      planes([&](int, auto part) {
        team_.along(length_, [&](int i) { part(A_).pack(k, i) = scaled(part(A_).pack(k, i)); });
      });
    });
  }

  // Turns each pair of vectors so that the first largest entry of one is real and positive.
  TS_FUNCTION void fix_phases() {
    const Columns deciding = operation_ == kWideSvd ? Z_ : V_;
    const int length = operation_ == kWideSvd ? length_ : size_;
    team_.spread(size_, [&](int k) {
      Entry best = deciding.at(k, 0);
      T largest = complex ? best.squared() : best.size();
      TS_FOR (int i = 1; i < length; ++i) {
        const Entry x = deciding.at(k, i);
        const T size = complex ? x.squared() : x.size();
        best = choose(size > largest, x, best), largest = larger(size, largest);
      }
      phases_.set(0, k, best.phase().conjugate());
    });
    V_.scale(team_, size_, size_, [&](int k) { return phases_.at(0, k); });
    if (item_.has(kLeftOut))
      Z_.scale(team_, size_, length_, [&](int k) { return phases_.at(0, k); });
  }

  TS_FUNCTION T find_eigenvalues() {
    const PivotedCholesky<Team, complex> cholesky{Z_, W_, exponents_, phases_.re, size_};
    const T exponent = exponent_ + splat<T>(kCholeskyExponent - kWorkingExponent);
    auto [may_be_semidefinite, needs_jacobi] = inspect_diagonal();
    if (any<T>(needs_jacobi)) {
      load_scaled(Z_, exponent);  // A has lost the entries that are very far below its largest.
      needs_jacobi = needs_jacobi & cholesky.factor(team_, values_);
    }
    const bool by_jacobi = any<T>(needs_jacobi) && Lane<T>::most(needs_jacobi);
    if (by_jacobi) {
      exponent_ = exponent;
      diagonalize_by_jacobi(cholesky.pivots, needs_jacobi);
    } else {
      diagonalize_by_ql();
      if (any<T>(may_be_semidefinite)) take_rayleigh_quotients(may_be_semidefinite);
    }
    sort_descending(team_, values_, Z_, size_);
    fix_phases();
    store_spectrum();
    if (by_jacobi) return needs_jacobi ? T{} : splat<T>(asking_for(kByQl));
    return needs_jacobi ? splat<T>(asking_for(kByJacobi)) : T{};
  }

  TS_INLINE void load_scaled(Columns A, T exponent) {
    load(A);
    const Rescale<T> scaled(exponent, failed_);
    planes([&](int, auto part) { map(team_, part(A), part(A), size_, size_, scaled); });
  }

  struct Diagonal {
    MaskOf<T> may_be_semidefinite, is_too_graded_for_ql;
  };

  // Quick tests on the diagonal and the entries beside it. A holds -A.
  TS_INLINE Diagonal inspect_diagonal() const {
    T least = -A_.re(0, 0), largest = least;
    MaskOf<T> has_no_negative_minor = !failed_, is_correlated = !everywhere<T>();
    TS_FOR (int k = 1; k < size_; ++k) {
      const T entry = -A_.re(k, k), product = entry * -A_.re(k - 1, k - 1);
      const T coupling = A_.at(k - 1, k).squared();
      least = smaller(entry, least), largest = larger(entry, largest);
      // The slack is for rounding errors, and the 1 for entries that have underflowed.
      has_no_negative_minor &= coupling <= product * RealOf<T>(1.01) + 1;
      is_correlated |= coupling > product * kNearlyUncorrelated;
    }
    const T most = is_correlated ? splat<T>(kMostQlGrading) : splat<T>(size_ / RealOf<T>(2));
    const MaskOf<T> may_be_semidefinite = has_no_negative_minor & (least >= T{});
    return {may_be_semidefinite, MaskOf<T>(may_be_semidefinite & (largest > least * most))};
  }

  // Leaves the values of -A, and their vectors in Z.
  TS_FUNCTION void diagonalize_by_ql() {
    team_.wait();
    second_.tridiagonalize(team_, A_, phases_, values_, tridiagonal_.beside);
    second_.form_q(team_, Z_);
    failed_ = failed_ | tridiagonal_.run(team_, Z_);
  }

  // Corrects each value by z'(-A z - value z). That errs on the scale of the variables in z.
  TS_FUNCTION void take_rayleigh_quotients(MaskOf<T> lanes) {
    load_scaled(W_, exponent_);
    multiply_columns<false>(A_, W_, Z_);
    const Matrix<Team> corrections = exponents_;
    team_.groups(size_, [&](int k) {
      Pack part{};
      planes([&](int, auto plane) {
        team_.along(size_, [&](int i) {
          const Pack z = plane(Z_).pack(k, i);
          part += z * (plane(A_).pack(k, i) + z * values_[k]);
        });
      });
      const T correction = group_sum(team_, part);
      if (team_.leads()) corrections[k] = correction;
    });
    team_.spread(size_, [&](int k) { values_[k] -= lanes ? corrections[k] : T{}; });
  }

  // W holds the Cholesky factor. Leaves the values of -A, and their vectors in Z.
  TS_FUNCTION void diagonalize_by_jacobi(Matrix<Team> pivots, MaskOf<T> live) {
    const int last = size_ - 1;
    failed_ = failed_ | rotations_.run(team_, values_, live);
    sort_descending(team_, values_, W_, size_);
    team_.groups(size_, [&](int k) {
      const T reciprocal = values_[k] > T{} ? splat<T>(1) / values_[k] : T{};
      team_.along(size_, [&](int i) {
        const auto x = W_.pack(k, i).times(reciprocal);
        W_.set_pack(k, i, x), Z_.set_pack(last - k, i, x);
      });
    });
    // Columns whose squared norm is zero or subnormal are not orthonormal yet.
    const MaskOf<T> is_singular = live & (values_[last] < square_root(least_normal<T>()));
    if (any<T>(is_singular)) {
      second_.orthonormalize(team_, A_);
      const auto replaces = (is_singular ? splat<T>(1) : T{}) > Pack{};
      team_.entries(size_, size_, [&](int k, int i) {
        Z_.set_pack(last - k, i, choose(replaces, A_.pack(k, i), Z_.pack(last - k, i)));
      });
    }
    // A column that was never turned has its pivot as its value, so a diagonal keeps its bits.
    team_.spread(size_, [&](int k) {
      const T norm = values_[k], pivot = pivots[k];
      pivots[k] = square_root(pivot) == norm ? pivot : norm * norm;
    });
    team_.spread(size_, [&](int k) { values_[k] = -pivots[last - k]; });
  }

  // The rotations leave columns orthogonal only above a least norm. If one is below, a QR gives V.
  TS_FUNCTION void find_v() {
    // A rotation also needs the determinant of V. Rounding errors can change that of a nearly
    // singular W, so there too it must come from the QR.
    const T least = operation_ == kRotation ? values_[0] * rotations_.kRootEps
                                            : splat<T>(rotations_.kLeastNorm);
    const MaskOf<T> is_full_rank = values_[size_ - 1] > least;
    const bool completes = any<T>(!is_full_rank);
    const auto normalize = [&](Columns to) {
      team_.entries(size_, size_, [&](int k, int i) {
        planes([&](int, auto part) { part(to).pack(k, i) = part(W_).pack(k, i) / values_[k]; });
      });
    };
    // A team with one item takes one way. Lanes take both, with A as room for the first.
    if (!completes) return normalize(V_);
    if (!Team::has_one_item) normalize(A_);
    second_.orthonormalize(team_, V_);
    // R has a positive determinant, which rotations keep.
    orientation_ = is_full_rank ? orientation_ : second_.determinant();
    if constexpr (!Team::has_one_item) {
      team_.entries(size_, size_, [&](int k, int i) {
        V_.set(k, i, choose(is_full_rank, A_.at(k, i), V_.at(k, i)));
      });
    }
  }

  TS_INLINE void make_proper() {
    const T sign = first_.determinant() * orientation_;
    team_.strips(length_, [&](int i) { Z_.re.pack(size_ - 1, i) *= sign; });
    team_.spread(1, [&](int) { values_[size_ - 1] *= sign; });
  }

  // A = Z V, or Z V'.
  template <bool adjoint>
  TS_FUNCTION void multiply_columns(Columns A, Columns Z, Columns V) {
    const auto of = [](Matrix<Team> part) { return adjoint ? part.transposed() : part.view(); };
    multiply<kAssign>(team_, A.re, of(V.re), Z.re, size_, size_, length_);
    if constexpr (complex) {
      multiply<adjoint ? kAdd : kSubtract>(team_, A.re, of(V.im), Z.im, size_, size_, length_);
      multiply<kAssign>(team_, A.im, of(V.re), Z.im, size_, size_, length_);
      multiply<adjoint ? kSubtract : kAdd>(team_, A.im, of(V.im), Z.re, size_, size_, length_);
    }
  }

  // Stores `count` vectors from `first` on. All entries of a failed item are NaN.
  TS_FUNCTION void store(int slot, Columns X, int first, int count, int length, bool conjugates) {
    if (!item_.has(slot)) return;
    planes([&](int plane, auto part) {
      const T factor = failed_ ? not_a_number<T>() : splat<T>(plane && conjugates ? -1 : 1);
      team_.store(item_[slot + plane], part(X).from(first), count, length,
                  [&](auto x) { return x * factor + T{}; });
    });
  }

  TS_FUNCTION void store_qr() {
    team_.strips(count_, [&](int k) {
      const Rescale<Pack> unscaled(-exponents_.pack(0, k), !everywhere<Pack>());
      planes([&](int, auto part) {
        TS_FOR (int i = 0; i < size_; ++i) part(W_).pack(i, k) = unscaled(part(W_).pack(i, k));
      });
    });
    // A slot that is chosen at run time would put a CUDA thread's operands on the stack.
    const bool is_wide = operation_ == kWideQr;
    store(kLeftOut, is_wide ? W_ : Z_, 0, size_, is_wide ? count_ : length_, is_wide);
    store(kRightOut, is_wide ? Z_ : W_, 0, size_, is_wide ? length_ : count_, !is_wide);
  }

  TS_FUNCTION void store_spectrum() {
    store(kLeftOut, is_polar() ? A_ : Z_, 0, size_, length_, false);
    store(kVectorOut, V_, size_ - 1, 1, size_, false);
    store(kRightOut, V_, 0, size_, size_, operation_ == kSvd || operation_ == kWideSvd);
    if (!item_.has(kValuesOut)) return;
    Rescale<T> unscaled(-exponent_, failed_);
    if (operation_ == kEigh) unscaled.first = -unscaled.first;
    team_.store(item_[kValuesOut], values_, 1, size_, [&](auto x) { return unscaled(x) + T{}; });
  }

  Team& team_;
  const Item<T>& item_;
  // The matrix has `count_` columns of `length_` entries, and Q has `size_` of them.
  const int operation_, rows_, count_, length_, size_;
  // Z is a copy of the matrix, and then Q, U or the eigenvectors. W is R'.
  const Columns A_, Z_, W_, V_;
  const Matrix<Team> exponents_, roots_, values_;
  const Columns phases_;
  const Reflections<Team, complex> first_, second_;
  const Rotations<Team, complex> rotations_;
  const Tridiagonal<Team, complex> tridiagonal_;
  // The matrix was multiplied by 2 to this power.
  T exponent_{};
  // The determinant of a real V.
  T orientation_ = splat<T>(1);
  MaskOf<T> failed_{};
};

}  // namespace
}  // namespace ts
