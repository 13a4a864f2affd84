// What every dense operation starts with: T = QR, and a decision on how R is to be inverted.
//
// Where a bound shows that the cutoff would drop nothing, R is solved with as a triangle. The
// other lanes are `pending`. Pivoting rids them of rounding noise. Where a bound shows that nothing
// else would be dropped they become `reduced`, and the rest take the singular value decomposition.
#pragma once

#include "gram_schmidt.h"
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
  const GramSchmidt<Team> basis;
  const Matrix<Team> gain;       // sigma / (sigma^2 + ridge) where sigma is kept, else 0
  const Head<Team> coordinates;  // Q' times the long side
  Cutoff<T> cutoff{};
  T ridge_root{}, frobenius{}, kept{};
  T norm_bound{};  // on R
  Mask pending{}, reduced{};

  TS_INLINE Factorization(Team& members, const Item<T>& source, Shape sizes, bool reads_sides,
                          Arena<Team>& arena)
      : Base(members, source, sizes, reads_sides, arena),
        size(sizes.columns),
        triangle{arena.take(size, size), arena.take(1, size), size},
        inverse(arena.take(size, size)),
        reflectors{Base::panel, arena.take(1, size), arena.take(1, size)},
        svd{{triangle.R, arena.take(size, size), arena.take(1, size), size, 0, T{}},
            arena.take(1, size)},
        basis{arena.take(Team::has_room * size, size), arena.take(Team::has_room * size, size)},
        gain(arena.take(1, size)),
        coordinates{arena.take(size, Base::side_count), arena.take(size, Base::side_count)} {}

  // The exponent and the value at which an identity matrix enters.
  static TS_INLINE T unit_exponent() { return splat<T>(LimitsOf<T>::target); }
  static TS_INLINE T unit() { return power_of_two(unit_exponent()); }

  TS_INLINE T rank() const { return failed ? splat<T>(-1) : kept; }
  TS_INLINE bool any_pending() const { return any<T>(pending); }
  TS_INLINE bool any_reduced() const { return Team::has_room && any<T>(reduced); }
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
  // a large triangle, sharper bounds are much cheaper than an SVD. Lowers `norm_bound`.
  TS_INLINE bool passes_sharper_test(bool hopeful, T inverse_norm) {
    constexpr int probes = PowerBound<Team>::kProbes;
    if (size < 3 * probes) return false;
    const auto part = [&](int k) { return Matrix<Team>{svd.J.data + k * probes, svd.J.stride}; };
    const auto times = [&](Matrix<Team> out, Matrix<Team> in, bool transposed) {
      const View<T> R = transposed ? triangle.R.transposed() : triangle.R.view();
      multiply<kAssign>(team, out, R, in, size, size, probes);
    };
    const auto divide = [&](Matrix<Team> out, Matrix<Team> in, bool transposed) {
      map(team, out, in, size, probes, [](PackOf<Team> x) { return x * unit(); });
      transposed ? triangle.template solve<true>(team, out, probes)
                 : triangle.solve(team, out, probes);
    };
    PowerBound<Team> direct{part(0), part(2), size}, reciprocal{part(1), part(2), size};
    direct.start(team);
    reciprocal.start(team);
    while (direct.steps < (hopeful ? 16 : 2)) {
      if (hopeful) inverse_norm = smaller(reciprocal.tighten(team, divide), inverse_norm);
      if (hopeful && clears_cutoff(norm_bound, inverse_norm)) return true;
      norm_bound = smaller(direct.tighten(team, times), norm_bound);
      if (hopeful && clears_cutoff(norm_bound, inverse_norm)) return true;
    }
    return false;
  }

  // The margin covers the rounding errors in the inverse.
  TS_INLINE Mask clears_cutoff(T largest, T inverse_norm) const {
    return cutoff.level(largest) * inverse_norm < unit() * RealOf<T>(0.9);
  }

  TS_FUNCTION void factor(Operation operation) {
    // Those of all chunks but the last are set aside in matrix_out.
    const bool keep_reflectors = operation == kPinv || operation == kSolveWide;
    if (item.has(kRidge)) ridge_root = square_root(item.option(kRidge));
    Base::measure(ridge_root, operation == kGradient);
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

    decide(smooth, operation == kPinv);
  }

  TS_INLINE void decide(Mask smooth, bool needs_inverse) {
    // A cutoff applies to the singular values before the ridge, so the two together need the SVD.
    Mask hopeful = !(ridge_root > splat<T>(LimitsOf<T>::floor));
    if constexpr (Team::streams) {
      T least, most;
      triangle.diagonal_range(least, most);
      hopeful = hopeful & (least > cutoff.level(most));
    }
    norm_bound = frobenius = square_root(inner(team, triangle.R, triangle.R, size, size));
    triangle.prepare(team);
    pending = !(failed | smooth);
    // Probes tell as much as the inverse of a large triangle, at a fraction of its cost. In
    // float32 the cutoff is nearer, and they take more steps.
    const bool small = size < (sizeof(RealOf<T>) == 4 ? 160 : 80);
    T inverse_norm = splat<T>(LimitsOf<T>::largest);
    if (!Team::streams || (any<T>(hopeful | !pending) && (needs_inverse || small))) {
      triangle.invert(team, inverse, unit());
      inverse_norm = square_root(inner(team, inverse, inverse, size, size));
      pending = pending & !(hopeful & clears_cutoff(frobenius, inverse_norm));
    }
    if constexpr (Team::streams) {
      if (pending) pending = !passes_sharper_test(hopeful, inverse_norm);
    }
    kept = splat<T>(size);
    if (any_pending() && team.postpones(pending)) pending = !everywhere<T>();
  }

  // Destroys the triangle. Returns false if the driver takes the item back, rather than an SVD.
  TS_FUNCTION bool resolve_pending() {
    if (!any_pending()) return true;
    if constexpr (Team::has_room && Team::streams) {
      int tiny = 0;
      for (int k = 0; k < size; ++k) tiny += triangle.R(k, k) <= cutoff.level(frobenius);
      if (tiny < team.least_to_pivot) return false;
    }
    svd.factor(team, pending, cutoff, frobenius);
    if constexpr (Team::has_room) {
      const Mask undamped = pending & !(ridge_root > splat<T>(LimitsOf<T>::floor));
      const T inverse_norm = basis.run(team, svd, undamped, cutoff.level(norm_bound));
      reduced = undamped & clears_cutoff(norm_bound, inverse_norm * unit());
      kept = reduced ? svd.count : kept;
      pending = pending & !reduced;
      if (!any_pending()) return true;
      if (team.declines_svd) return false;
    }
    decompose();
    return true;
  }

  // Sets the SVD, the gains and the rank of the pending lanes.
  TS_INLINE void decompose() {
    failed = failed | svd.decompose(team, pending);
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

  // In the pending and reduced lanes, out = R^+ in, or with `transposed` R^+' in.
  TS_INLINE void apply_inverse(Matrix<Team> out, Matrix<Team> in, bool transposed,
                               Matrix<Team> between, int length) const {
    const int rows = svd.rows();
    const auto apply = [&](Matrix<Team> V, Matrix<Team> J, Mask where, bool with_gains) {
      multiply<kAssign>(team, between, (transposed ? V : J).view(), in, rows, size, length);
      if (with_gains) scale_rows(team, between, rows, length, [&](int i) { return gain[i]; });
      const View<T> left = (transposed ? J : V).transposed();
      multiply<kAssign>(team, out, left, between, size, rows, length, where);
    };
    if (any_reduced()) apply(basis.W, basis.K, reduced, false);
    if (any_pending()) apply(svd.V, svd.J, pending, true);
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
