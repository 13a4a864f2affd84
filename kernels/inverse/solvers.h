// kPinv and kSolveTall for a square matrix. Each run() returns the rank, or kDeclined.
#pragma once

#include "block_lu.h"
#include "square.h"

namespace ts {
namespace {

// The inverse is returned only if its E is as small as after a QR.
template <class Team>
class SquareInverse {
  using T = ValueOf<Team>;
  static constexpr int kProbes = Square<Team>::kProbes;
  // That is, if E stretches a typical vector by at most this many eps * cond.
  static constexpr int kMostEps = 6, kConditionSteps = 4;
  // Newton's step X += E X mends E, but leaves eps * cond^2 in I - A X. Up to here that is hidden.
  static constexpr int kMostNewtonCondition = 256;

 public:
  TS_INLINE SquareInverse(Team& members, const Item<T>& item, Shape shape, Arena<Team>& arena)
      : team(members),
        size(shape.columns),
        square(team, item, size, arena),
        elimination(team, size, arena),
        X(arena.take(size, size)),
        misfits(arena.take(size, kProbes)) {}

  TS_FUNCTION int run() {
    if (!square.read(elimination.W) || !elimination.invert(X, square.least_pivot()))
      return kDeclined;
    const T inverse_norm = square_root(inner(team, X, X, size, size)), misfit = probe_misfit();
    if (!square.admits(misfit, inverse_norm, square.times(X))) return kDeclined;
    // A probe's entries have a mean square of 1/3.
    const T stretch = square.typical(misfit) / square_root(T(kProbes) / 3);
    if (!make_accurate(stretch, inverse_norm)) return kDeclined;
    team.store(square.item[kMatrixOut], X, size, size, Unchanged{});
    return size;
  }

 private:
  TS_FUNCTION T probe_misfit() const {
    const auto& power = square.direct;
    square.times(square.At)(power.images, power.probes, true);
    copy(team, misfits, power.probes, size, kProbes);
    square.template product<kSubtract>(misfits, X.view(), power.images, size, kProbes);
    return square_root(inner(team, misfits, misfits, size, kProbes));
  }

  TS_FUNCTION bool make_accurate(T stretch, T inverse_norm) {
    auto &direct = square.direct, &reciprocal = square.reciprocal;
    const auto least_condition = [&] {
      return larger(square.typical(square.norm), direct.growth) *
             larger(square.typical(inverse_norm), reciprocal.growth);
    };
    const auto suffices = [&] { return stretch <= kMostEps * Limits<T>::eps * least_condition(); };
    TS_FOR (; !suffices() && smaller(direct.steps, reciprocal.steps) < kConditionSteps;) {
      reciprocal.steps <= direct.steps ? reciprocal.tighten(team, square.times(X))
                                       : direct.tighten(team, square.times(square.At));
    }
    if (suffices()) return true;
    if (least_condition() > kMostNewtonCondition ||
        square_root(T(size)) * stretch * stretch > Limits<T>::eps)
      return false;
    const Matrix<Team> E = elimination.W, A = square.At, change = A;
    team.load(A, square.item[kMatrix].transposed(), size, size);
    set_diagonal(team, E, size, 1);
    square.template product<kSubtract>(E, X.view(), A, size, size);
    square.template product<kAssign>(change, E.view(), X, size, size);
    team.entries(size, size, [&](int i, int j) { X.pack(i, j) += change.pack(i, j); });
    return true;
  }

  Team& team;
  const int size;
  Square<Team> square;
  const GaussJordan<Team> elimination;
  const Matrix<Team> X, misfits;
};

// A' is factored, so vectors are rows here. The system is consistent, and its residuals are zero.
template <class Team>
class SquareSolve {
  using T = ValueOf<Team>;
  static constexpr int kProbes = Square<Team>::kProbes;

 public:
  TS_INLINE SquareSolve(Team& members, const Item<T>& item, Shape shape, Arena<Team>& arena)
      : team(members),
        size(shape.columns),
        nrhs(shape.nrhs),
        square(team, item, size, arena),
        lu(team, size, arena),
        x(arena.take(larger(nrhs, kProbes), size)),
        r(arena.take(larger(nrhs, kProbes), size)),
        ordered(arena.take(larger(nrhs, kProbes), size)) {}

  TS_FUNCTION int run() {
    if (!square.read(lu.W) || !lu.factor(square.least_pivot())) return kDeclined;
    // The order of the columns changes no norm.
    const auto divide = [&](Matrix<Team> out, Matrix<Team> in, bool transposed) {
      if (transposed) return lu.divide_columns(out, in, kProbes);
      team.load(ordered, in.view(), kProbes, size);
      lu.divide_rows(r, ordered, kProbes);
      team.load(out, r.view(), size, kProbes);
    };
    if (!square.admits(probe_misfit(), Limits<T>::largest, divide)) return kDeclined;
    return solve() ? size : kDeclined;
  }

 private:
  // r = r A'^-1.
  TS_FUNCTION void divide(int count) const {
    clear(team, ordered, count, size);
    team.spread(size, [&](int j) {
      const int column = int(lu.order[j]);
      TS_FOR (int k = 0; k < count; ++k) ordered(k, j) = r(k, column);
    });
    lu.divide_rows(r, ordered, count);
  }

  // x += (r - x A') A'^-1.
  TS_FUNCTION void correct(int count) const {
    square.template product<kSubtract>(r, x.view(), square.At, count, size);
    divide(count);
    team.entries(count, size, [&](int k, int j) { x.pack(k, j) += r.pack(k, j); });
  }

  // What one correction leaves of the probes, when the solution is zero.
  TS_FUNCTION T probe_misfit() const {
    team.load(x, square.direct.probes.view(), kProbes, size);
    clear(team, r, kProbes, size);
    correct(kProbes);
    return square_root(inner(team, x, x, kProbes, size));
  }

  TS_FUNCTION bool solve() const {
    const Item<T>& item = square.item;
    team.load(r, item[kLongSide], nrhs, size);
    TS_FOR (int k = 0; k < nrhs; ++k) {
      const T peak = peak_of(team, r.from(k), 1, size);
      if (peak != 0 && !is_moderate(peak * peak)) return false;
    }
    divide(nrhs);
    copy(team, x, r, nrhs, size);
    T left = square.share;  // of the error
    do {
      team.load(r, item[kLongSide], nrhs, size);
      correct(nrhs);
    } while ((left *= square.share) > Limits<T>::eps);
    team.store(item[kShortOut], x, nrhs, size, Unchanged{});
    team.spread(nrhs, [&](int k) { item[kResiduals](0, k) = 0; });
    return true;
  }

  Team& team;
  const int size, nrhs;
  Square<Team> square;
  const BlockLu<Team> lu;
  const Matrix<Team> x, r, ordered;
};

}  // namespace
}  // namespace ts
