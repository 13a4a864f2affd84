// Two kinds of matrix on which the plain factorization loses digits that the problem has. Each gets
// another attempt. torchsketch/linalg/solvers/_hazards.py makes the same tests.
//
// Heavy rows: a few rows are far larger than the others, and too few to fix the solution. Their
// rounding errors then drown the light rows, unless each is made a pivot row (kPivotRows).
//
// Exposed noise: a singular value s that should be 0 adds s / (s^2 + ridge) to the inverse, which
// a small ridge makes huge. So such values are dropped before the ridge is applied (kDropNoise).
#pragma once

#include "rows.h"
#include "triangle.h"

namespace ts {
namespace {

// Rows this many times larger than the others are heavy. The factorization errs by
// (eps * ratio)^2, which below this is hidden by eps * cond.
constexpr int kHeavy = 256;
// Derivatives take T z, whose rounding errors in a heavy row count twice: once more through its
// weight or its tangent. In a backward pass without weights they count once.
constexpr int kHeavyInDerivatives = 4, kHeavyInPlainGradients = 8;
// A heavy weight magnifies them even in a row that it does not make heavy.
constexpr int kHeavyWeight = kHeavyInDerivatives * kHeavyInDerivatives;
// Light rows below this many eps of the heavy ones cannot be told from their rounding noise.
constexpr int kInvisibleEps = 256;
// A ridge damps a singular value that is at most this many times its root, squared.
constexpr int kDamped = 16;
// Rounding errors in the triangle stay below this many eps of its norm.
constexpr int kRoundingEps = 16;

// Counts the rows above a share of the heaviest, as their chunks pass at the working scale.
template <class Team>
struct HeavyRows {
  using T = ValueOf<Team>;
  using Pack = PackOf<Team>;
  T bar{}, count{};
  MaskOf<T> possible{};

  TS_INLINE void start(const Rows<Team>& rows, RealOf<T> share, T ridge_root) {
    const T scale = power_of_two(rows.exponent);
    bar = rows.heaviest * scale * share;
    possible = (rows.lightest * scale <= bar) & (ridge_root < bar);
    if (rows.shape.columns == 1) possible = !everywhere<T>();
  }

  TS_INLINE void see(const Rows<Team>& rows, int length) {
    if (!any<T>(possible)) return;
    Pack above{};
    rows.team.strips(
        length, [&](int i) { above += rows.row_peaks(i).largest > bar ? splat<Pack>(1) : Pack{}; });
    count += rows.team.team_sum(above);
  }

  TS_INLINE MaskOf<T> are_too_few(int columns) const {
    return possible & (count < splat<T>(columns));
  }
};

// As HeavyRows, with their count taken from the sums of |t|^2 and of |t|^4 over the rows t.
template <class T>
TS_INLINE MaskOf<T> has_few_heavy_rows(T squares, T fourth_powers, int columns) {
  return squares * squares < RealOf<T>(2 * columns) * fourth_powers;
}

// Of one chunk, at the working scale.
template <class Team>
TS_INLINE ValueOf<Team> count_weights_above(const Rows<Team>& rows, ValueOf<Team> bar, int length) {
  using Pack = PackOf<Team>;
  Pack above{};
  rows.team.strips(
      length, [&](int i) { above += rows.weights.pack(0, i) > bar ? splat<Pack>(1) : Pack{}; });
  return rows.team.team_sum(above);
}

// Whether a ridge is small enough to matter, given the norm of the triangle that holds it.
template <class T>
TS_INLINE MaskOf<T> is_small_ridge(T ridge_root, T frobenius, int size) {
  return frobenius * frobenius > ridge_root * ridge_root * RealOf<T>(size + kDamped);
}

// Noise matters if no real singular value is near the root of the ridge. The eigenvalues
// ridge / (s^2 + ridge) of M = ridge (R'R)^-1 show that: each is near 0 or near 1.
//
// `inverse` is unit R'^-1, and `ridge_root` and `rounding` come divided by that unit.
template <class Team, class T = ValueOf<Team>>
TS_FUNCTION MaskOf<T> exposes_noise(Team& team, MaskOf<T> live, Matrix<Team> inverse,
                                    T inverse_norm, T ridge_root, T rounding, Matrix<Team> spare,
                                    int size) {
  // A ridge below the noise does not show in M.
  const MaskOf<T> lost = (ridge_root < rounding) & !(rounding * inverse_norm < splat<T>(1));
  const T ridge = ridge_root * ridge_root, trace = ridge * inverse_norm * inverse_norm;
  MaskOf<T> gap = live & (!lost) & (trace > splat<T>(0.5));
  if (!team.stops_early && any<T>(gap)) {
    multiply<kAssign>(team, spare, inverse.transposed(), inverse, size, size, size);
    const T trace_of_square = inner(team, spare, spare, size, size) * ridge * ridge;
    gap = gap & (trace - trace_of_square < splat<T>(1.0 / kDamped));
  }
  return live & (lost | gap);
}

}  // namespace
}  // namespace ts
