// The Cholesky factor R of G = T'WT + ridge, and the proof that it may be solved with.
//
// Rounding changes G by about eps |G|, so a solve with R leaves a share eps |G| |G^-1| of the
// error. If a bound on that share is well below 1, then R^-1 also bounds the least singular value
// of T.
#pragma once

#include "../dense/admission.h"
#include "../dense/badly_scaled.h"

namespace ts {
namespace {

// Turns the upper triangle of G into R, and the columns beside it up to `width` into R'^-1 times
// them. Returns the lanes of `live` whose pivots are all above `least_pivot`.
//
// It takes a block of rows at a time, less the products of the rows above. Entries below the
// diagonal then mean nothing.
template <class Team, class T = ValueOf<Team>>
TS_FUNCTION MaskOf<T> eliminate_gram(Team& team, Triangle<Team> triangle, int width, MaskOf<T> live,
                                     T least_pivot) {
  constexpr int kBlock = 16;  // a whole number of packs on every team
  const Matrix<Team> R = triangle.R;
  TS_FOR (int begin = 0; begin < triangle.size; begin += kBlock) {
    const int rows = smaller(kBlock, triangle.size - begin), length = width - begin;
    const Matrix<Team> block = R.from(begin, begin);
    if (begin)
      shared_multiply<kSubtract>(team, block, R.from(0, begin).transposed(), R.from(0, begin), rows,
                                 begin, length);
    TS_FOR (int k = 0; k < rows; ++k) {
      const T pivot = block(k, k);
      team.wait();
      live = live & (pivot > least_pivot);
      if (!any<T>(live)) return live;
      const T scale = 1 / square_root(pivot);
      team.strips(length, [&](int j) {
        block.pack(k, j) *= scale;
        if (j == 0) triangle.reciprocals[begin + k] = scale;
      });
      team.entries(rows - k - 1, length, [&](int i, int j) {
        block.pack(k + 1 + i, j) -= block(k, k + 1 + i) * block.pack(k, j);
      });
    }
  }
  return live;
}

template <class Team>
struct Cholesky {
  using T = ValueOf<Team>;
  using Pack = PackOf<Team>;
  using Mask = MaskOf<T>;
  // From this size on, power steps cost less than the inverse of the triangle.
  static constexpr int kLeastToProbe = 160, kMostSteps = 8;

  Team& team;
  const int size;
  const Triangle<Team> triangle;
  const Matrix<Team> inverse, spare, probes, images;
  T trace{}, share{};

  // G is the upper triangle of `sums`, which has zeros below and beside it.
  TS_INLINE Cholesky(Team& members, Matrix<Team> sums, int columns, Arena<Team>& arena)
      : team(members),
        size(columns),
        triangle{sums, arena.take(1, size), size},
        inverse(arena.take(size, size)),
        spare(arena.take(size, size)),
        probes(arena.take(size, PowerBound<Team>::kProbes)),
        images(arena.take(size, PowerBound<Team>::kProbes)) {}

  // Returns the lanes of `live` that are admitted: `share` is at most `most_share`, and nothing is
  // cut.
  TS_FUNCTION Mask factor(Mask live, const Admission<T>& admission, RealOf<T> most_share,
                          RealOf<T> entry_eps) {
    const Matrix<Team> G = triangle.R;
    team.spread(size, [&](int k) { G(k, k) += admission.ridge; });
    T diagonal_squares{};
    TS_FOR (int k = 0; k < size; ++k) trace += G(k, k), diagonal_squares += G(k, k) * G(k, k);
    const T norm = square_root(2 * inner(team, G, G, size, size) - diagonal_squares);
    const T rounding = LimitsOf<T>::eps * norm;
    live = eliminate_gram(team, triangle, size, live & is_moderate(trace), rounding / most_share);
    if (!any<T>(live)) return live;

    const auto admits = [&](T bound) -> Mask {
      share = rounding * bound * bound;
      return (share <= most_share) & admission.keeps_everything(square_root(norm), bound);
    };
    const T inverse_norm = size < kLeastToProbe ? invert() : bound_by_probes(admits);
    live = live & admits(inverse_norm);
    return live & !has_exposed_noise(live, admission.ridge, inverse_norm, entry_eps);
  }

  // B = G^-1 B.
  TS_FUNCTION void solve(Team& solver, Matrix<Team> B, int length) const {
    triangle.template solve<true>(solver, B, length);
    triangle.solve(solver, B, length);
  }

 private:
  // Returns the Frobenius norm of the inverse.
  TS_FUNCTION T invert() const {
    triangle.invert(team, inverse, splat<T>(1));
    return square_root(inner(team, inverse, inverse, size, size));
  }

  template <class F>
  TS_INLINE T bound_by_probes(F suffices) const {
    constexpr int count = PowerBound<Team>::kProbes;
    const auto divide = [&](Matrix<Team> out, Matrix<Team> in, bool transposed) {
      copy(team, out, in, size, count);
      transposed ? triangle.template solve<true>(team, out, count)
                 : triangle.solve(team, out, count);
    };
    PowerBound<Team> power{probes, images, size};
    power.start(team);
    TS_FOR (;;) {
      const T bound = power.tighten(team, divide);
      const Mask is_open = suffices(power.growth) & !suffices(bound);
      if (power.steps == kMostSteps || !any<T>(is_open)) return bound;
    }
  }

  // See badly_scaled.h. It takes a singular value that is below the root of the ridge, or near
  // rounding.
  TS_INLINE Mask has_exposed_noise(Mask live, T ridge, T inverse_norm, RealOf<T> entry_eps) const {
    live = live & (ridge > T{});
    if (!any<T>(live)) return live;
    const T root = square_root(ridge), frobenius = square_root(trace);
    const T rounding = kRoundingEps * entry_eps * frobenius, level = larger(root, rounding);
    live = live & is_small_ridge(root, frobenius, size) & (2 * level * inverse_norm >= 1);
    if (!any<T>(live)) return live;
    if (size >= kLeastToProbe) inverse_norm = invert();
    return exposes_noise(team, live, inverse, inverse_norm, root, rounding, spare, size);
  }
};

}  // namespace
}  // namespace ts
