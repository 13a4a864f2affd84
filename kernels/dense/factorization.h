// What every dense operation starts with: T = QR, and a decision on how R is to be inverted.
//
// Where a bound shows that the cutoff would drop nothing, R is solved with as a triangle. The
// other lanes are `pending`. For them, a column-pivoted QR drops the columns that are only rounding
// error, and the bound is tried again. Those that pass become `reduced`, and the rest take the
// singular value decomposition. Lanes that are badly scaled ask for another attempt.
#pragma once

#include "badly_scaled.h"
#include "gram_schmidt.h"
#include "jacobi.h"
#include "row_pivots.h"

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

  // From this size on, probes tell as much as the inverse of the triangle, at a fraction of its
  // cost. In float32 the cutoff is nearer, and they take more steps.
  static constexpr int kLeastToProbe = sizeof(RealOf<T>) == 4 ? 160 : 80;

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
  T request{};     // where it is negative, it asks for another attempt
  Mask pending{}, reduced{}, has_invisible_rows{};

  TS_INLINE Factorization(Team& members, const Item<T>& source, Shape sizes, bool reads_rhs,
                          Arena<Team>& arena)
      : Base(members, source, sizes, reads_rhs, arena),
        size(sizes.columns),
        triangle{lends_rhs() ? Matrix<Team>{Base::rhs.data, Team::stride_for(size)}
                             : arena.take(size, size),
                 arena.take(1, size), size},
        inverse(arena.take(size, size)),
        reflectors{Base::panel, arena.take(1, size), arena.take(1, size)},
        svd{{triangle.R, arena.take(is_lean() ? 0 : size, size), arena.take(1, size), size, 0, T{},
             T{}, T{}},
            arena.take(1, size)},
        basis{Team::has_room ? arena.take(size, size) : svd.V,
              Team::has_room ? arena.take(size, size) : svd.J},
        gain(arena.take(1, size)),
        coordinates{arena.take(size, Base::rhs_read), arena.take(size, Base::rhs_read)} {}

  // Then J is needed neither for an SVD nor to compensate sums.
  TS_INLINE bool is_lean() const { return team.stops_early && !team.streams; }
  // Sides that are not read are idle until Q is applied, and by then the triangle is done with.
  TS_INLINE bool lends_rhs() const {
    return Team::has_one_item && is_lean() && !Base::rhs_read && Base::shape.nrhs >= size;
  }

  // The exponent and the value at which an identity matrix enters.
  static TS_INLINE T unit_exponent() { return splat<T>(LimitsOf<T>::target); }
  static TS_INLINE T unit() { return power_of_two(unit_exponent()); }

  TS_INLINE T rank() const { return request < T{} ? request : failed ? splat<T>(-1) : kept; }
  TS_INLINE bool all_ask_again() const { return !any<T>(request == T{}); }
  TS_INLINE bool drops_noise() const {
    return !team.stops_early && Base::shape.attempt == kDropNoise;
  }
  TS_INLINE bool pivots_rows() const {
    return !team.stops_early && Base::shape.attempt == kPivotRows;
  }
  TS_INLINE bool any_pending() const { return !team.stops_early && any<T>(pending); }
  TS_INLINE bool any_reduced() const { return !team.stops_early && any<T>(reduced); }
  TS_INLINE bool any_triangular() const { return any<T>(!pending); }

  // Reads the options at the working scale. Returns the lanes that have a ridge and no cutoff.
  TS_INLINE Mask read_options() {
    const T ridge = item.option(kRidge), zero{};
    failed =
        failed | (!(is_finite(ridge) & (ridge >= zero) & Cutoff<T>::of(item, failed).is_valid()));
    const Rescale<T> scale(Base::exponent + Base::weight_exponent, failed);
    ridge_root = scale(ridge_root);
    const Mask damped = ridge_root > splat<T>(2 * LimitsOf<T>::floor);
    cutoff = Cutoff<T>::of(item, damped);
    const Mask is_smooth = damped & (cutoff.rtol == zero) & (cutoff.atol == zero);
    cutoff.atol = scale(cutoff.atol);
    return is_smooth;
  }

  // The Frobenius norms overstate the condition number by up to `size`. When they decide against
  // a large triangle, sharper bounds are much cheaper than an SVD. Lowers `norm_bound`.
  TS_INLINE bool passes_sharper_test(bool maybe_full_rank, T inverse_norm) {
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
    while (direct.steps < (maybe_full_rank ? 16 : 2)) {
      if (maybe_full_rank) inverse_norm = smaller(reciprocal.tighten(team, divide), inverse_norm);
      if (maybe_full_rank && clears_cutoff(norm_bound, inverse_norm)) return true;
      norm_bound = smaller(direct.tighten(team, times), norm_bound);
      if (maybe_full_rank && clears_cutoff(norm_bound, inverse_norm)) return true;
    }
    return false;
  }

  TS_INLINE Mask clears_cutoff(T largest, T inverse_norm) const {
    return cutoff.keeps_everything(largest, inverse_norm, unit());
  }

  // Where the reflectors of all chunks but the last are set aside, if they are needed again.
  TS_INLINE View<T> set_aside(Operation operation, Index start) const {
    return item[operation == kPinv ? kMatrixOut : kScratch].from_row(start);
  }

  TS_INLINE void factor(Operation operation) {
    const Mask smooth = triangulate(operation, [](int) {});
    decide(smooth, smooth & !has_invisible_rows, operation == kPinv);
  }

  // Calls f(length) once each chunk has been moved into the triangle. Returns as `read_options`.
  template <class F>
  TS_FUNCTION Mask triangulate(Operation operation, F f) {
    const bool is_first = Base::shape.attempt == kFirst;
    const bool keeps_reflectors =
        operation == kGradient ? !is_first : operation == kPinv || operation == kSolveWide;
    if (item.has(kRidge)) ridge_root = square_root(item.option(kRidge));
    Base::measure(ridge_root, operation == kGradient);
    const Mask smooth = read_options();
    const int nrhs = Base::rhs_read;
    const bool counts_twice = item.has(kWeights) || item.has(kDualOut);
    const int ratio = operation != kGradient ? kHeavy
                      : counts_twice         ? kHeavyInDerivatives
                                             : kHeavyInPlainGradients;
    HeavyRows<Team> heavy, visible;
    // A triangle is graded whether or not its matrix had heavy rows.
    if (is_first && !Base::shape.compressed) heavy.start(*this, RealOf<T>(1) / ratio, ridge_root);
    if (is_first && item.has(kRidge))
      visible.start(*this, kInvisibleEps * LimitsOf<T>::eps, ridge_root);
    const bool counts_weights = operation == kGradient && is_first && item.has(kWeights);
    T heavy_weights{};

    const Head<Team> head{triangle.R, svd.J};
    set_diagonal(team, triangle.R, size, smooth ? (drops_noise() ? T{} : ridge_root) : T{});
    head.start(team, size, size);
    clear(team, coordinates.sum, size, nrhs);
    coordinates.start(team, size, nrhs);
    Base::chunks([&](Index start, int length) {
      if (Base::streaming()) {
        Base::read(start, length);
        Base::weigh(length);
      }
      Base::rescale(length);
      heavy.see(*this, length);
      visible.see(*this, length);
      if (counts_weights) {
        heavy_weights +=
            count_weights_above(*this, Base::largest_weight / RealOf<T>(kHeavyWeight), length);
      }
      if (Base::shape.compressed && operation != kCompress && !item.has(kRidge)) {
        take_triangle(int(start), length);
      } else if (pivots_rows()) {
        RowPivots<Team>{reflectors, length}.factor(team, head, size, coordinates, Base::rhs, nrhs);
      } else {
        reflectors.factor(team, head, size, length);
        reflectors.template apply<1>(team, 0, size, coordinates, Base::rhs, 0, nrhs, length);
      }
      f(length);
      if (team.streams && keeps_reflectors && start + length < Base::shape.rows) {
        const View<T> aside = set_aside(operation, start);
        team.store(aside, Base::panel, size, length, Unchanged{});
        if (nrhs && pivots_rows())
          team.store(aside.from_column(size), Base::rhs, nrhs, length, Unchanged{});
      }
    });

    if (any<T>(heavy.are_too_few(size))) {
      T least, most;
      triangle.diagonal_range(least, most);
      ask_for(kPivotRows, heavy.are_too_few(size) & (most > least * RealOf<T>(ratio)));
    }
    if (counts_weights)
      ask_for(kPivotRows, (heavy_weights > T{}) & (heavy_weights < splat<T>(size)));
    has_invisible_rows = visible.are_too_few(size);
    return smooth;
  }

  // For a chunk of a matrix that is a triangle already.
  TS_INLINE void take_triangle(int start, int length) const {
    const int rows = smaller(length, size - start);
    team.spread(size + Base::rhs_read, [&](int j) {
      TS_FOR (int i = 0; i < rows; ++i) {
        if (j < size)
          triangle.R(start + i, j) = Base::panel(j, i);
        else
          coordinates.sum(start + i, j - size) = Base::rhs(j - size, i);
      }
    });
  }

  TS_INLINE void ask_for(Attempt attempt, Mask lanes) {
    request = lanes & (!failed) ? splat<T>(asking_for(attempt)) : request;
  }

  TS_INLINE void decide(Mask smooth, Mask may_drop_noise, bool needs_inverse) {
    norm_bound = frobenius = square_root(inner(team, triangle.R, triangle.R, size, size));
    kept = splat<T>(size);
    pending = !failed;
    if (drops_noise()) return;
    // A cutoff applies to the singular values before the ridge, so the two together need the SVD.
    Mask maybe_full_rank = !(ridge_root > splat<T>(LimitsOf<T>::floor));
    if constexpr (Team::has_one_item) {
      T least, most;
      triangle.diagonal_range(least, most);
      maybe_full_rank = maybe_full_rank & (least > cutoff.level(most));
    }
    triangle.prepare(team);
    pending = pending & !smooth;
    may_drop_noise = may_drop_noise & is_small_ridge(ridge_root, frobenius, size);
    const bool checks_noise = !pivots_rows() && any<T>(may_drop_noise);
    T inverse_norm = splat<T>(LimitsOf<T>::largest);
    if (!Team::has_one_item || checks_noise ||
        (any<T>(maybe_full_rank | !pending) && (needs_inverse || size < kLeastToProbe))) {
      triangle.invert(team, inverse, unit());
      inverse_norm = square_root(inner(team, inverse, inverse, size, size));
      pending = pending & !(maybe_full_rank & clears_cutoff(frobenius, inverse_norm));
    }
    if (checks_noise) {
      const T rounding = frobenius * (kRoundingEps * item.entry_eps) / unit();
      ask_for(kDropNoise, exposes_noise(team, may_drop_noise, inverse, inverse_norm,
                                        ridge_root / unit(), rounding, svd.J, size));
    }
    pending = pending & (request == T{});
    if (team.stops_early) {
      request = pending ? splat<T>(kDeclined) : request;
      pending = !everywhere<T>();
    }
    if constexpr (Team::has_one_item) {
      if (pending) pending = !passes_sharper_test(maybe_full_rank, inverse_norm);
    }
    if (any_pending() && team.postpones(pending)) pending = !everywhere<T>();
  }

  // Destroys the triangle. Returns false if the driver takes the item back, rather than an SVD.
  TS_FUNCTION bool resolve_pending() {
    if (!any_pending()) return true;
    if constexpr (Team::has_room && Team::has_one_item) {
      const T noise = frobenius * (kRoundingEps * item.entry_eps);
      const T level = drops_noise() ? noise : cutoff.level(frobenius);
      int tiny = 0;
      for (int k = 0; k < size; ++k) tiny += triangle.R(k, k) <= level;
      if (tiny < team.least_to_pivot) return false;
    }
    svd.factor(team, pending, cutoff, frobenius, drops_noise() ? item.entry_eps : 0, gain);
    if (drops_noise()) {
      // If there was no noise after all, the ridge is better off in the triangle.
      ask_for(kPivotRows, svd.count == splat<T>(size));
      request = svd.is_doubtful ? splat<T>(kDeclined) : request;
      reduced = pending & (request == T{});
      pending = !everywhere<T>();
      const T ridge = ridge_root * ridge_root;
      basis.run(team, svd, reduced, T{}, &ridge);
      return true;
    }
    if constexpr (Team::has_room) {
      reduce();
      if (!any_pending()) return true;
      if (team.declines_svd) return false;
    }
    decompose();
    return true;
  }

  TS_INLINE void reduce() {
    const Mask undamped = pending & !(ridge_root > splat<T>(LimitsOf<T>::floor));
    reduced = basis.run(team, svd, undamped, cutoff.level(norm_bound), nullptr);
    if (any_reduced())
      reduced = reduced & clears_cutoff(norm_bound, basis.inverse_norm(team, svd) * unit());
    kept = reduced ? svd.count : kept;
    pending = pending & !reduced;
  }

  // Sets the SVD, the gains and the rank of the pending lanes.
  TS_INLINE void decompose() {
    failed = failed | svd.decompose(team, pending);
    T largest{}, count{};
    TS_FOR (int i = 0; i < size; ++i) largest = larger(svd.sigma[i], largest);
    T level = cutoff.level(largest), least = largest;
    Mask is_odd = !everywhere<T>();
    TS_FOR (int i = 0; i < size; ++i) {
      const Mask keeps = svd.sigma[i] > level;
      count += keeps ? splat<T>(1) : T{};
      least = keeps ? smaller(svd.sigma[i], least) : least;
      is_odd = is_odd ^ keeps;
    }
    // A real form has each value twice. Where rounding puts the cutoff between two such, both go.
    if (Base::shape.paired) level = is_odd ? least : level, count -= is_odd ? splat<T>(1) : T{};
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

  // Puts a chunk of Q times `head` in Z, for the chunks from the last to the first. If rows were
  // pivoted, a `zero_head` also turns `rhs` into the part of the long side that Q does not span.
  TS_INLINE void expand_chunk(Operation operation, Head<Team> head, Matrix<Team> Z,
                              const Head<Team>* zero_head, Index start, int length) const {
    const int count = Base::shape.nrhs;
    const bool was_set_aside = team.streams && start + length < Base::shape.rows;
    if (was_set_aside) team.load(Base::panel, set_aside(operation, start), size, length);
    if (!pivots_rows()) {
      if (was_set_aside) reflectors.restore(team, size, length);
      return reflectors.template apply<-1>(team, size - 1, size, head, Z, 0, count, length);
    }
    if (was_set_aside && zero_head) {
      team.load(Base::rhs, set_aside(operation, start).from_column(size), count, length);
    }
    const RowPivots<Team> pivots{reflectors, length};
    clear(team, Z, count, length);
    TS_FOR (int k = size - 1; k >= 0; --k) {
      const auto change = pivots.recall(team, k);
      pivots.undo(team, change, k, head, Z, count);
      if (zero_head) pivots.undo(team, change, k, *zero_head, Base::rhs, count);
    }
  }

  // Computes Q times `head` in `rhs`, and calls f(start, length) as each chunk is ready.
  template <class F>
  TS_INLINE void expand(Operation operation, Head<Team> head, F f) const {
    head.start(team, size, Base::shape.nrhs);
    Base::template chunks<true>([&](Index start, int length) {
      expand_chunk(operation, head, Base::rhs, nullptr, start, length);
      f(start, length);
    });
  }
};

}  // namespace
}  // namespace ts
