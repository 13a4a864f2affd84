// A square A without ridge or weights, and the checks of what an elimination makes of it.
//
// Elimination is not always stable, so nothing is assumed of the inverse X that it applies: probes
// measure E = I - X A. If that is small, |X| bounds the least singular value, and each correction
// x += X (b - A x) leaves a share |E| of the error.
#pragma once

#include "../dense/admission.h"
#include "../dense/hazards.h"

namespace ts {
namespace {

template <class Team>
struct Square {
  using T = ValueOf<Team>;
  using Pack = PackOf<Team>;
  using Power = PowerBound<Team>;
  static constexpr int kProbes = Power::kProbes, kMostSteps = 16;
  static constexpr T kMostShare = 0.25;

  Team& team;
  const Item<T>& item;
  const Admission<T> admission;
  const int size;
  const Matrix<Team> At, peaks;  // A', and the largest entry in each row of A
  Power direct, reciprocal;      // on A and on X
  T norm{};                      // Frobenius
  T share{};

  TS_INLINE Square(Team& members, const Item<T>& source, int columns, Arena<Team>& arena)
      : team(members),
        item(source),
        admission(source),
        size(columns),
        At(arena.take(size, size)),
        peaks(arena.take(1, size)),
        direct{arena.take(size, kProbes), arena.take(size, kProbes), size},
        reciprocal{arena.take(size, kProbes), direct.images, size} {}

  // Reads A' into both At and W, and starts the probes. Returns whether it is worth eliminating.
  TS_FUNCTION bool read(Matrix<Team> W) {
    team.shared_ranges(size, 64, Index(size) * 32, [&](int first, int count) {
      team.load(At.from(first), item[kMatrix].from_column(first), count, size);
      copy(team, W.from(first), At.from(first), count, size);
    });
    const T squares = inner(team, At, At, size, size);
    norm = square_root(squares);
    direct.start(team);
    copy(team, reciprocal.probes, direct.probes, size, kProbes);
    return admission.has_options_to_suit && is_moderate(squares) && !has_graded_rows();
  }

  // The root mean square of the singular values, given the Frobenius norm.
  TS_INLINE T typical(T frobenius) const { return frobenius / square_root(T(size)); }
  // With a smaller pivot there is little hope of clearing the cutoff.
  TS_INLINE T least_pivot() const { return admission.cutoff.level(typical(norm)); }

  template <Update update>
  TS_FUNCTION void product(Matrix<Team> C, View<T> A, Matrix<Team> B, int rows, int length) const {
    // Each part of B stays in cache for all rows of the range.
    constexpr int kDepth = 96;
    team.shared_ranges(rows, 32, Index(size) * length, [&](int first, int count) {
      if (update == kAssign) clear(team, C.from(first), count, length);
      TS_FOR (int k = 0; k < size; k += kDepth) {
        multiply<update == kAssign ? kAdd : update>(team, C.from(first),
                                                    A.from_row(first).from_column(k), B.from(k),
                                                    count, smaller(kDepth, size - k), length);
      }
    });
  }

  // The operator of power steps with a matrix.
  TS_INLINE auto times(Matrix<Team> M) const {
    return [this, M](Matrix<Team> out, Matrix<Team> in, bool transposed) {
      product<kAssign>(out, transposed ? M.transposed() : M.view(), in, size, kProbes);
    };
  }

  // Takes the norm of E times the probes, a bound on |X|, and X as an operator. Frobenius norms
  // overstate the condition number by up to `size`, so power steps may follow.
  template <class F>
  TS_FUNCTION bool admits(T misfit, T inverse_norm, F inverse) {
    share = Power::kMargin * misfit;
    const auto clears = [&](T a, T b) { return admission.keeps_everything(a, b / (1 - share)); };
    TS_FOR (T largest = norm; share < kMostShare;) {
      if (clears(largest, inverse_norm)) return true;
      if (direct.steps == kMostSteps || !clears(direct.growth, reciprocal.growth)) break;
      if (reciprocal.steps == direct.steps) {
        inverse_norm = smaller(reciprocal.tighten(team, inverse), inverse_norm);
      } else {
        largest = smaller(direct.tighten(team, times(At)), largest);
      }
    }
    return false;
  }

 private:
  // Partial pivoting does not protect rows that are far lighter than the others.
  TS_INLINE bool has_graded_rows() const {
    clear(team, peaks, 1, size);
    TS_FOR (int j = 0; j < size; ++j) {
      team.strips(size, [&](int i) {
        peaks.pack(0, i) = larger(magnitude(At.pack(j, i)), peaks.pack(0, i));
      });
    }
    T least = peaks[0], most = least;
    TS_FOR (int i = 1; i < size; ++i)
      least = smaller(peaks[i], least), most = larger(peaks[i], most);
    return most > kHeavy * least;
  }
};

}  // namespace
}  // namespace ts
