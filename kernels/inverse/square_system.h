// kPinv and kSolveTall for a square A without ridge or weights, by its inverse X.
//
// Elimination is not always stable, so nothing is assumed of X: probes measure E = I - X A. If that
// is small, |X| bounds the least singular value, and each correction x += X (b - A x) leaves a
// share |E| of the error. X itself is returned only if E is as small as after a QR.
#pragma once

#include "../dense/admission.h"
#include "../dense/hazards.h"
#include "gauss_jordan.h"

namespace ts {
namespace {

template <class Team>
class SquareSystem {
  using T = ValueOf<Team>;
  using Pack = PackOf<Team>;
  using Power = PowerBound<Team>;
  static constexpr int kProbes = Power::kProbes, kMostSteps = 16;
  static constexpr T kMostShare = 0.25;
  // E is small enough if it stretches a typical vector by at most this many eps * cond.
  static constexpr int kMostEps = 4;
  // Newton's step X += E X mends E, but leaves eps * cond^2 in I - A X. Up to here that is hidden.
  static constexpr int kMostNewtonCondition = 256;

 public:
  TS_INLINE SquareSystem(Team& members, const Item<T>& source, int task, Shape shape,
                         Arena<Team>& arena)
      : team(members),
        item(source),
        admission(source),
        size(shape.columns),
        nrhs(task == kPinv ? 0 : shape.nrhs),
        elimination(team, size, arena),
        At(arena.take(size, size)),
        Xt(arena.take(size, size)),
        b(arena.take(nrhs, size)),
        x(arena.take(nrhs, size)),
        r(arena.take(nrhs, size)),
        direct{arena.take(size, kProbes), arena.take(size, kProbes), size},
        reciprocal{arena.take(size, kProbes), direct.images, size} {}

  // Returns the rank, or kDeclined.
  TS_FUNCTION int run() {
    team.load(At, item[kMatrix], size, size);
    const T squares = inner(team, At, At, size, size);
    if (!admission.has_options_to_suit || !is_moderate(squares) || has_graded_rows())
      return kDeclined;
    // The Frobenius norm, and the typical singular value.
    const T norm = square_root(squares), root = square_root(T(size)), typical = norm / root;
    if (!elimination.invert(Xt, At, admission.cutoff.level(typical))) return kDeclined;
    const T inverse_norm = square_root(inner(team, Xt, Xt, size, size));
    const T misfit = probe_misfit(), share = Power::kMargin * misfit;
    if (!(share < kMostShare) || !keeps_everything(norm, inverse_norm, share)) return kDeclined;
    if (nrhs) return solve(share) ? size : kDeclined;
    // A probe's entries have a mean square of 1/3.
    const T stretch = misfit / (root * square_root(T(kProbes) / 3));
    if (!make_accurate(stretch, typical, inverse_norm / root)) return kDeclined;
    team.store(item[kMatrixOut].transposed(), Xt, size, size, Unchanged{});
    return size;
  }

 private:
  // Partial pivoting does not protect rows that are far lighter than the others.
  TS_INLINE bool has_graded_rows() const {
    clear(team, elimination.open, 1, size);
    team.entries(1, size, [&](int, int i) {
      Pack peaks{};
      TS_FOR (int j = 0; j < size; ++j) peaks = larger(magnitude(At.pack(j, i)), peaks);
      elimination.open.pack(0, i) = peaks;
    });
    T least = elimination.open[0], most = least;
    TS_FOR (int i = 1; i < size; ++i) {
      least = smaller(elimination.open[i], least), most = larger(elimination.open[i], most);
    }
    team.wait();
    return most > kHeavy * least;
  }

  template <Update update>
  TS_FUNCTION void product(Matrix<Team> C, View<T> A, Matrix<Team> B, int rows, int length) const {
    team.shared_ranges(rows, 32, Index(size) * length, [&](int first, int count) {
      multiply<update>(team, C.from(first), A.from_row(first), B, count, size, length);
    });
  }

  // The Frobenius norm of E times the probes.
  TS_FUNCTION T probe_misfit() {
    direct.start(team);
    product<kAssign>(direct.images, At.transposed(), direct.probes, size, kProbes);
    product<kSubtract>(direct.probes, Xt.transposed(), direct.images, size, kProbes);
    return square_root(inner(team, direct.probes, direct.probes, size, kProbes));
  }

  TS_FUNCTION T tighten(Power& power, Matrix<Team> M) const {
    if (!power.steps) power.start(team);
    return power.tighten(team, [&](Matrix<Team> out, Matrix<Team> in, bool transposed) {
      product<kAssign>(out, transposed ? M.transposed() : M.view(), in, size, kProbes);
    });
  }

  // Frobenius norms overstate the condition number by up to `size`, so power steps may follow.
  TS_FUNCTION bool keeps_everything(T norm, T inverse_norm, T share) {
    const auto clears = [&](T a, T b) { return admission.keeps_everything(a, b / (1 - share)); };
    TS_FOR (;;) {
      if (clears(norm, inverse_norm)) return true;
      if (direct.steps == kMostSteps || !clears(direct.growth, reciprocal.growth)) return false;
      norm = smaller(tighten(direct, At), norm);
      if (!clears(norm, inverse_norm))
        inverse_norm = smaller(tighten(reciprocal, Xt), inverse_norm);
    }
  }

  // Takes lower bounds on the norms of A and X.
  TS_FUNCTION bool make_accurate(T stretch, T norm, T inverse_norm) {
    const auto condition = [&] {
      return larger(norm, direct.growth) * larger(inverse_norm, reciprocal.growth);
    };
    const auto suffices = [&] { return stretch <= kMostEps * Limits<T>::eps * condition(); };
    if (!suffices() && !reciprocal.steps) tighten(reciprocal, Xt);
    if (!suffices() && !direct.steps) tighten(direct, At);
    if (suffices()) return true;
    if (condition() > kMostNewtonCondition || size * stretch * stretch > Limits<T>::eps)
      return false;
    const Matrix<Team> Et = elimination.W, change = At;
    set_diagonal(team, Et, size, 1);
    product<kSubtract>(Et, At.view(), Xt, size, size);
    product<kAssign>(change, Xt.view(), Et, size, size);
    team.entries(size, size, [&](int i, int j) { Xt.pack(i, j) += change.pack(i, j); });
    return true;
  }

  // The sides are rows here. The system is consistent, so its residuals are zero.
  TS_FUNCTION bool solve(T share) const {
    team.load(b, item[kLongSide], nrhs, size);
    TS_FOR (int k = 0; k < nrhs; ++k) {
      const T peak = peak_of(team, b.from(k), 1, size);
      if (peak != 0 && !is_moderate(peak * peak)) return false;
    }
    product<kAssign>(x, b.view(), Xt, nrhs, size);
    TS_FOR (int left = corrections_for(share); left > 0; --left) {
      copy(team, r, b, nrhs, size);
      product<kSubtract>(r, x.view(), At, nrhs, size);
      product<kAdd>(x, r.view(), Xt, nrhs, size);
    }
    team.store(item[kShortOut], x, nrhs, size, Unchanged{});
    team.spread(nrhs, [&](int k) { item[kResiduals](0, k) = 0; });
    return true;
  }

  Team& team;
  const Item<T>& item;
  const Admission<T> admission;
  const int size, nrhs;
  const GaussJordan<Team> elimination;
  const Matrix<Team> At, Xt, b, x, r;  // A' and X'
  Power direct, reciprocal;            // on A and on X
};

}  // namespace
}  // namespace ts
