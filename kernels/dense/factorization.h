// What every dense operation starts with: T = QR, and a decision on how R is to be inverted.
//
// Where a bound shows that the cutoff would drop nothing, R is solved with as a triangle. The
// other lanes are `pending`, and take the singular value decomposition of R.
#pragma once

#include "householder.h"
#include "jacobi.h"
#include "rows.h"
#include "triangle.h"

namespace ts {
namespace {

template <class Team>
struct Factorization : Rows<Team> {
  using T = ValueOf<Team>;
  using Mask = MaskOf<T>;
  using Base = Rows<Team>;
  using Base::failed;
  using Base::item;
  using Base::team;

  const int size;
  const Triangle<Team> triangle;
  const Matrix<Team> inverse;  // unit() R'^-1
  const Reflectors<Team> reflectors;
  Jacobi<Team> svd;
  const Matrix<Team> gain;       // sigma / (sigma^2 + ridge) where sigma is kept, else 0
  const Head<Team> coordinates;  // Q' times the long side
  Cutoff<T> cutoff{};
  T ridge_root{}, frobenius{}, kept{};
  Mask pending{};

  TS_INLINE Factorization(Team& members, const Item<T>& source, Shape sizes, bool reads_sides,
                          Arena<Team>& arena)
      : Base(members, source, sizes, reads_sides, arena),
        size(sizes.columns),
        triangle{arena.take(size, size), arena.take(1, size), size},
        inverse(arena.take(size, size)),
        reflectors{Base::panel, arena.take(1, size), arena.take(1, size)},
        svd{triangle.R, arena.take(size, size), arena.take(1, size), arena.take(1, size), size, 0},
        gain(arena.take(1, size)),
        coordinates{arena.take(size, Base::side_count), arena.take(size, Base::side_count)} {}

  // The exponent and the value at which an identity matrix enters.
  static TS_INLINE T unit_exponent() { return splat<T>(LimitsOf<T>::target); }
  static TS_INLINE T unit() { return power_of_two(unit_exponent()); }

  TS_INLINE T rank() const { return failed ? splat<T>(-1) : kept; }
  TS_INLINE bool any_pending() const { return any<T>(pending); }
  TS_INLINE bool any_triangular() const { return any<T>(!pending); }

  // Reads the options at the working scale. Returns the lanes that have a ridge and no cutoff.
  TS_INLINE Mask read_options() {
    const T ridge = item.option(kRidge), rtol = item.option(kRtol), atol = item.option(kAtol);
    const T zero{};
    failed = failed | (!(is_finite(ridge) & (ridge >= zero) & (rtol >= zero) & (atol >= zero)));
    const Rescale<T> scale(Base::exponent + Base::weight_exponent, failed);
    ridge_root = scale(ridge_root);
    const Mask damped = ridge_root > splat<T>(2 * LimitsOf<T>::floor);
    const T usual = (damped | (atol > zero)) ? zero : splat<T>(item.default_rtol);
    cutoff = {item.has(kRtol) ? rtol : usual, scale(atol)};
    return damped & (cutoff.rtol == zero) & (atol == zero);
  }

  // The Frobenius norms overstate the condition number by up to `size`. When they decide against
  // a large triangle, sharper bounds are much cheaper than an SVD.
  TS_INLINE Mask passes_sharper_test(T inverse_norm) const {
    constexpr int probes = PowerBound<Team>::kProbes;
    Mask passes = !everywhere<T>();
    if (size < 3 * probes || !any<T>(is_finite(inverse_norm))) return passes;
    const auto part = [&](int k) { return Matrix<Team>{svd.J.data + k * probes, svd.J.stride}; };
    PowerBound<Team> direct{triangle.R, part(0), part(2), size};
    PowerBound<Team> reciprocal{inverse, part(1), part(2), size};
    direct.start(team);
    reciprocal.start(team);
    while (direct.steps < 16 && !any<T>(passes)) {
      passes = clears_cutoff(direct.tighten(team), smaller(reciprocal.tighten(team), inverse_norm));
    }
    return passes;
  }

  // The margin covers the rounding errors in the inverse.
  TS_INLINE Mask clears_cutoff(T largest, T inverse_norm) const {
    return cutoff.level(largest) * inverse_norm < unit() * RealOf<T>(0.9);
  }

  // With `keep_reflectors`, those of all chunks but the last are set aside in matrix_out.
  // Returns false if the driver has taken the item back.
  TS_FUNCTION bool factor(bool keep_reflectors, bool one_side_scale = false) {
    if (item.has(kRidge)) ridge_root = square_root(item.option(kRidge));
    Base::measure(ridge_root, one_side_scale);
    const Mask smooth = read_options();
    const int sides = Base::side_count;
    const Head<Team> head{triangle.R, svd.J};
    set_diagonal(team, triangle.R, size, smooth ? ridge_root : T{});
    head.start(team, size, size);
    clear(team, coordinates.sum, size, sides);
    coordinates.start(team, size, sides);
    Base::chunks([&](Index start, int length) {
      if (Base::streaming()) {
        Base::read(start, length);
        Base::weigh(length);
      }
      Base::rescale(length);
      reflectors.factor(team, head, size, length);
      reflectors.template apply<1>(team, 0, size, coordinates, Base::sides, 0, sides, length);
      if (keep_reflectors && start + length < Base::shape.rows) {
        team.store(item[kMatrixOut].from_row(start), Base::panel, size, length, Unchanged{});
      }
    });

    return decide(smooth);
  }

  TS_INLINE bool decide(Mask smooth) {
    // A cutoff applies to the singular values before the ridge, so the two together need the SVD.
    Mask hopeful = !(ridge_root > splat<T>(LimitsOf<T>::floor));
    if constexpr (Team::streams) {
      T least, most;
      triangle.diagonal_range(least, most);
      hopeful = hopeful & (least > cutoff.level(most));
    }
    frobenius = square_root(inner(team, triangle.R, triangle.R, size, size));
    triangle.prepare(team);
    pending = !(failed | smooth);
    if (!Team::streams || any<T>(hopeful | !pending)) {
      triangle.invert(team, inverse, unit());
      const T inverse_norm = square_root(inner(team, inverse, inverse, size, size));
      pending = pending & !(hopeful & clears_cutoff(frobenius, inverse_norm));
      if constexpr (Team::streams) {
        if (any<T>(pending)) pending = !passes_sharper_test(inverse_norm);
      }
    }
    kept = splat<T>(size);
    if (!any_pending() || !team.postpones(pending)) return true;
    pending = !everywhere<T>();
    return !Team::streams;  // other lanes go on
  }

  // Replaces the triangle by its SVD, and sets the gains and the rank of the pending lanes.
  TS_FUNCTION void decompose() {
    failed = failed | svd.decompose(team, pending, cutoff, frobenius);
    T largest{}, count{};
    TS_FOR (int i = 0; i < size; ++i) largest = larger(svd.sigma[i], largest);
    const T level = cutoff.level(largest);
    TS_FOR (int i = 0; i < size; ++i) count += svd.sigma[i] > level ? splat<T>(1) : T{};
    kept = pending ? count : kept;
    team.spread(size, [&](int i) {
      const T sigma = svd.sigma[i];
      gain[i] = sigma > level ? sigma / (sigma * sigma + ridge_root * ridge_root) : T{};
    });
  }

  // In the pending lanes, out = left' diag(gain) right in. Overwrites `between`.
  TS_INLINE void apply_svd(Matrix<Team> out, Matrix<Team> left, Matrix<Team> right, Matrix<Team> in,
                           Matrix<Team> between, int length) const {
    const int rows = svd.rows();
    multiply<kAssign>(team, between, right.view(), in, rows, size, length);
    scale_rows(team, between, rows, length, [&](int i) { return gain[i]; });
    multiply<kAssign>(team, out, left.transposed(), between, size, rows, length, pending);
  }

  // Computes Q times `head` in `sides`, and calls f(start, length) as each chunk is ready.
  template <class F>
  TS_INLINE void expand(Head<Team> head, F f) const {
    const int count = Base::shape.sides;
    head.start(team, size, count);
    Base::template chunks<true>([&](Index start, int length) {
      if (start + length < Base::shape.rows) {
        team.load(Base::panel, item[kMatrixOut].from_row(start), size, length);
        reflectors.restore(team, size, length);
      }
      reflectors.template apply<-1>(team, size - 1, size, head, Base::sides, 0, count, length);
      f(start, length);
    });
  }
};

}  // namespace
}  // namespace ts
