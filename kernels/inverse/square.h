// A square A without ridge or weights, and the checks of what an elimination makes of it.
//
// Elimination is not always stable, so nothing is assumed of the inverse X that it applies: probes
// measure E = I - X A. If that is small, |X| bounds the least singular value, and each correction
// x += X (b - A x) leaves a share |E| of the error.
#pragma once

#include "../dense/admission.h"
#include "../dense/badly_scaled.h"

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
  const Matrix<Team> At, row_squares;  // A', and the squared norms of the rows of A
  Power direct, reciprocal;            // on A and on X
  T norm{};                            // Frobenius
  T share{};

  TS_INLINE Square(Team& members, const Item<T>& source, int columns, Arena<Team>& arena)
      : team(members),
        item(source),
        admission(source),
        size(columns),
        At(arena.take(size, size)),
        row_squares(arena.take(1, size)),
        direct{arena.take(size, kProbes), arena.take(size, kProbes), size},
        reciprocal{arena.take(size, kProbes), direct.images, size} {}

  // Reads A' into both At and W, and starts the probes. Returns whether it is worth eliminating.
  TS_FUNCTION bool read(Matrix<Team> W) {
    team.shared_ranges(size, 64, Index(size) * 32, [&](int first, int count) {
      const Matrix<Team> part = At.from(0, first), sums = row_squares.from(0, first);
      team.load(part, item[kMatrix].from_row(first), size, count);
      clear(team, sums, 1, count);
      TS_FOR (int j = 0; j < size; ++j) {
        team.strips(count, [&](int i) {
          const Pack x = W.pack(j, first + i) = part.pack(j, i);
          sums.pack(0, i) += x * x;
        });
      }
    });
    T squares{}, least = row_squares[0], most = least;
    TS_FOR (int i = 0; i < size; ++i) {
      squares += row_squares[i];
      least = smaller(row_squares[i], least), most = larger(row_squares[i], most);
    }
    norm = square_root(squares);
    direct.start(team);
    copy(team, reciprocal.probes, direct.probes, size, kProbes);
    // Partial pivoting does not protect rows that are far lighter than the others.
    return admission.has_options_to_suit && is_moderate(squares) && most < kHeavy * kHeavy * least;
  }

  // The root mean square of the singular values, given the Frobenius norm.
  TS_INLINE T typical(T frobenius) const { return frobenius / square_root(T(size)); }
  // With a smaller pivot there is little hope of clearing the cutoff.
  TS_INLINE T least_pivot() const { return admission.cutoff.level(typical(norm)); }

  template <Update update>
  TS_INLINE void product(Matrix<Team> C, View<T> A, Matrix<Team> B, int rows, int length) const {
    shared_multiply<update>(team, C, A, B, rows, size, length);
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
};

}  // namespace
}  // namespace ts
