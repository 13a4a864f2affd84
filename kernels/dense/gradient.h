// The gradient of trace(L' W T S s), where S = (T'WT + ridge)^+ under the cutoff.
//
// This one form is the backward pass of everything: L is the right-hand side and s the cotangent
// for a tall system, the reverse for a wide one, and s is the identity for the pseudoinverse.
// With x = S T'W L, z = S s, r = L - T x and p = T z, the gradients are
//
//   in T:  W (r z' - p x' + T Psi)      in L:  W p      in s:  x
//   in the weights:  diag(r p' + T Psi T' / 2)          in the ridge:  -trace(x' z)
//
// Psi is zero at full rank. Otherwise it couples the kept singular vectors to the dropped ones,
// through divided differences that stay finite as long as there is a gap at the cut.
//
// At the first attempt, r and p are computed as they are written here. Their rounding errors are
// then those of T times a vector, which is too much in a heavy row, or where z is large along
// directions that T should annul. So later attempts take them from Q: sqrt(W) p = Q R'^-1 s, and
// sqrt(W) r is the part of sqrt(W) L that Q does not span.
#pragma once

#include "factorization.h"

namespace ts {
namespace {

template <class Team>
struct Gradient {
  using T = ValueOf<Team>;
  using Pack = PackOf<Team>;
  Factorization<Team> qr;
  const Matrix<Team> s, x, y, z, p, spare, result, weight_result;
  const Matrix<Team> Sx, dropped;  // in the reduced lanes

  TS_INLINE Gradient(Team& team, const Item<T>& item, Shape shape, Arena<Team>& arena)
      : qr(team, item, shape, true, arena),
        s(arena.take(shape.columns, shape.nrhs)),
        x(arena.take(shape.columns, shape.nrhs)),
        y(arena.take(shape.columns, shape.nrhs)),
        z(arena.take(shape.columns, shape.nrhs)),
        p(arena.take(shape.nrhs, shape.chunk)),
        spare(arena.take(shape.nrhs, shape.chunk)),
        result(arena.take(shape.columns, shape.chunk)),
        weight_result(arena.take(1, shape.chunk)),
        Sx(arena.take(Team::has_room * shape.columns, shape.nrhs)),
        dropped(arena.take(Team::has_room * shape.columns, shape.nrhs)) {}

  // Returns the exponent by which s was scaled.
  TS_INLINE T load_short_side() {
    Team& team = qr.team;
    const int size = qr.size, nrhs = qr.shape.nrhs;
    if (!qr.item.has(kShortSide)) {
      clear(team, s, size, nrhs);
      team.spread(smaller(size, nrhs), [&](int i) { s(i, i) = qr.unit(); });
      return qr.unit_exponent();
    }
    team.load(s, qr.item[kShortSide].transposed(), size, nrhs);
    const T peak = peak_of(team, s, size, nrhs), exponent = working_exponent(peak);
    qr.failed = qr.failed | (!is_finite(peak));
    map(team, s, s, size, nrhs, [&](Pack entry) { return entry * power_of_two(exponent); });
    return exponent;
  }

  // Entry (i, j) of Psi's first half in the basis V, given (J Q'L)_i . (V s)_j. The dropped
  // vectors that V lacks are covered by a term S x s', whose kept part is taken back here.
  TS_INLINE T coupling(T product, int i, int j) const {
    const T sigma_i = qr.svd.sigma[i], sigma_j = qr.svd.sigma[j];
    const T gain_i = qr.gain[i], gain_j = qr.gain[j];
    const T gap = (sigma_i - sigma_j) * (sigma_i + sigma_j);
    const T from_kept = product * gain_i / (sigma_i * sigma_i);
    const T kept = gain_j > T{} ? -from_kept : from_kept * (sigma_j * sigma_j / gap);
    const T dropped = gain_j > T{} ? product * gain_j / -gap * (sigma_i / sigma_j) : T{};
    return gain_i > T{} ? kept : dropped;
  }

  // Sets x and z in the pending lanes, and leaves Psi in `qr.inverse`.
  TS_FUNCTION void solve_by_svd() {
    Team& team = qr.team;
    const int size = qr.size, nrhs = qr.shape.nrhs, rows = qr.svd.rows();
    const Matrix<Team> V = qr.svd.V, J = qr.svd.J, Psi = qr.inverse;
    const Matrix<Team> left = qr.coordinates.carry, right = qr.coordinates.sum;
    const auto reciprocal = [&](int i) {
      return qr.gain[i] > T{} ? splat<T>(1) / qr.svd.sigma[i] : T{};
    };
    multiply<kAssign>(team, left, J.view(), qr.coordinates.sum, rows, size, nrhs);
    multiply<kAssign>(team, right, V.view(), s, rows, size, nrhs);
    clear(team, Psi, size, size);
    add_row_products(team, Psi, 1, left, right, rows, rows, nrhs);
    team.spread(rows, [&](int i) {
      TS_FOR (int j = 0; j <= i; ++j) {
        Psi(i, j) = Psi(j, i) = coupling(Psi(i, j), i, j) + coupling(Psi(j, i), j, i);
      }
    });
    multiply<kAssign>(team, J, Psi.view(), V, rows, rows, size);
    multiply<kAssign>(team, Psi, V.transposed(), J, size, rows, size);

    scale_rows(team, right, rows, nrhs, [&](int i) { return qr.gain[i] * reciprocal(i); });
    multiply<kAssign>(team, z, V.transposed(), right, size, rows, nrhs, qr.pending);
    scale_rows(team, left, rows, nrhs, [&](int i) { return qr.gain[i]; });
    multiply<kAssign>(team, x, V.transposed(), left, size, rows, nrhs, qr.pending);
    scale_rows(team, left, rows, nrhs, [&](int i) { return reciprocal(i) * reciprocal(i); });
    multiply<kAssign>(team, right, V.transposed(), left, size, rows, nrhs);
    add_row_products(team, Psi, 1, right, s, size, size, nrhs);
    add_row_products(team, Psi, 1, s, right, size, size, nrhs);
  }

  // Sets x and z in the reduced lanes, where S = W'K K'W, and the factors of their Psi.
  TS_FUNCTION void solve_reduced() {
    Team& team = qr.team;
    const int size = qr.size, nrhs = qr.shape.nrhs, rows = qr.svd.rows();
    const Matrix<Team> W = qr.basis.W, K = qr.basis.K, small = qr.coordinates.carry;
    const auto down = [&](Matrix<Team> A, Matrix<Team> in) {
      multiply<kAssign>(team, small, A.view(), in, rows, size, nrhs);
    };
    const auto up = [&](Matrix<Team> out, Matrix<Team> A) {
      multiply<kAssign>(team, out, A.transposed(), small, size, rows, nrhs, qr.reduced);
    };
    clear(team, Sx, size, nrhs);
    clear(team, dropped, size, nrhs);
    down(K, qr.coordinates.sum), up(x, W), up(Sx, K);
    down(K, Sx), up(Sx, W);
    down(W, s), up(dropped, W), up(z, K);
    down(K, z), up(z, W);
    team.entries(size, nrhs, [&](int i, int j) {
      dropped.pack(i, j) = qr.reduced ? s.pack(i, j) - dropped.pack(i, j) : Pack{};
    });
  }

  TS_FUNCTION void couple_reduced() const {
    const Matrix<Team> Psi = qr.inverse;
    const int size = qr.size, nrhs = qr.shape.nrhs;
    map(qr.team, Psi, Psi, size, size, [&](Pack entry) { return qr.reduced ? Pack{} : entry; });
    add_row_products(qr.team, Psi, 1, Sx, dropped, size, size, nrhs);
    add_row_products(qr.team, Psi, 1, dropped, Sx, size, size, nrhs);
  }

  // Rows are read without their weights here. A masked row may hold anything: it reads as zero
  // if it is not finite, and its weight then gets a zero gradient.
  TS_INLINE void load_unweighted(Index start, int length) const {
    qr.read(start, length);
    qr.rescale(length);
    if (!qr.item.has(kWeights)) return;
    qr.team.strips(length, [&](int i) {
      Peak<Pack> peak;
      qr.both([&](Matrix<Team> A, int count) {
        TS_FOR (int j = 0; j < count; ++j) peak.see(A.pack(j, i));
      });
      const auto sound = is_finite(peak.value());
      qr.both([&](Matrix<Team> A, int count) {
        TS_FOR (int j = 0; j < count; ++j) A.pack(j, i) = sound ? A.pack(j, i) : Pack{};
      });
    });
  }

  // Undoes the scaling of a finished chunk and writes it. Gradients in T and L are weighed first.
  TS_INLINE void emit(Slot slot, Matrix<Team> A, int count, Index start, int length,
                      T exponent) const {
    if (!qr.item.has(slot)) return;
    if ((slot == kMatrixOut || slot == kLongOut) && qr.item.has(kWeights)) {
      qr.team.entries(count, length, [&](int j, int i) {
        const Pack weight = qr.weights.pack(0, i);
        A.pack(j, i) = weight == Pack{} ? Pack{} : A.pack(j, i) * weight;
      });
    }
    qr.team.store(qr.item[slot].from_row(start), A, count, length, Rescale<T>(exponent, qr.failed));
  }

  // Once noise has been dropped, ridge S = I - W'W.
  TS_FUNCTION void solve_without_noise() {
    Team& team = qr.team;
    const int size = qr.size, nrhs = qr.shape.nrhs, rows = qr.svd.rows();
    const Matrix<Team> W = qr.basis.W, small = qr.coordinates.carry;
    qr.apply_inverse(x, qr.coordinates.sum, false, small, nrhs);
    multiply<kAssign>(team, small, W.view(), s, rows, size, nrhs);
    multiply<kSubtract>(team, z, W.transposed(), small, size, rows, nrhs);
    const T reciprocal = splat<T>(1) / qr.ridge_root;
    map(team, z, z, size, nrhs, [&](Pack entry) { return entry * reciprocal * reciprocal; });
  }

  // Sets x, z and Psi, and for later attempts y = R^+' s.
  TS_INLINE void solve() {
    Team& team = qr.team;
    const int size = qr.size, nrhs = qr.shape.nrhs;
    const bool needs_y = qr.shape.attempt != kFirst;
    copy(team, x, qr.coordinates.sum, size, nrhs);
    copy(team, z, s, size, nrhs);
    if (qr.any_triangular() && !qr.drops_noise()) {
      qr.triangle.solve(team, x, nrhs);
      qr.triangle.template solve<true>(team, z, nrhs);
      if (needs_y) copy(team, y, z, size, nrhs);
      qr.triangle.solve(team, z, nrhs);
    } else if (needs_y) {
      clear(team, y, size, nrhs);
    }
    qr.resolve_pending();
    if (qr.all_ask_again()) return;
    if (needs_y) qr.apply_inverse(y, s, true, qr.coordinates.carry, nrhs);
    if (qr.drops_noise()) return solve_without_noise();
    if constexpr (Team::has_room) {
      if (qr.any_reduced()) solve_reduced();
    }
    if (qr.any_pending()) solve_by_svd();
    if constexpr (Team::has_room) {
      if (qr.any_reduced()) couple_reduced();
    }
  }

  // out = weighted / sqrt(W) in the lanes of `where`. Other entries, and rows whose weight is too
  // small to divide by, are those of `otherwise`.
  TS_INLINE void unweigh(Matrix<Team> out, Matrix<Team> weighted, Matrix<Team> otherwise,
                         MaskOf<T> where, int length) const {
    qr.team.strips(length, [&](int i) {
      const Pack root = qr.item.has(kWeights) ? square_root(qr.weights.pack(0, i)) : splat<Pack>(1);
      const Pack divisor = where ? root : Pack{};
      const auto usable = divisor > LimitsOf<T>::eps * LimitsOf<T>::eps;
      TS_FOR (int k = 0; k < qr.shape.nrhs; ++k) {
        out.pack(k, i) = usable ? weighted.pack(k, i) / divisor : otherwise.pack(k, i);
      }
    });
  }

  // Leaves a chunk's r in `qr.rhs`, and its p. In a later attempt both hold what Q gave.
  TS_INLINE void take_products(Index start, int length) const {
    Team& team = qr.team;
    const int size = qr.size, nrhs = qr.shape.nrhs;
    const Matrix<Team> r = qr.rhs;
    const bool from_q = qr.shape.attempt != kFirst;
    if (qr.pivots_rows()) copy(team, spare, r, nrhs, length);
    load_unweighted(start, length);
    multiply<kSubtract>(team, r, x.transposed(), qr.panel, nrhs, size, length);
    if (qr.pivots_rows()) unweigh(r, spare, r, !(qr.pending | qr.reduced), length);
    // Two calls, as a matrix that is chosen at run time could not stay in a CUDA thread's
    // registers.
    if (!from_q) return multiply<kAssign>(team, p, z.transposed(), qr.panel, nrhs, size, length);
    multiply<kAssign>(team, spare, z.transposed(), qr.panel, nrhs, size, length);
    unweigh(p, p, spare, everywhere<T>(), length);
  }

  // Leaves a chunk's gradients in T and the weights, before their rows are weighed.
  TS_INLINE void take_gradients(int length) const {
    Team& team = qr.team;
    const int size = qr.size, nrhs = qr.shape.nrhs;
    const Matrix<Team> r = qr.rhs;
    const MaskOf<T> coupled = qr.kept < splat<T>(size);
    // Under the default cutoff T Psi T' is rounding noise, which is better left out.
    const bool chosen_cutoff = qr.item.has(kRtol) || qr.item.has(kAtol);
    clear(team, result, size, length);
    if (any<T>(coupled)) {
      multiply<kAssign>(team, result, qr.inverse.view(), qr.panel, size, size, length, coupled);
    }
    if (qr.item.has(kWeightsOut)) {
      team.strips(length, [&](int i) {
        Pack sum{}, cut{};
        TS_FOR (int k = 0; k < nrhs; ++k) sum += r.pack(k, i) * p.pack(k, i);
        TS_FOR (int j = 0; j < size; ++j) cut += result.pack(j, i) * qr.panel.pack(j, i);
        weight_result.pack(0, i) = chosen_cutoff ? sum + cut * RealOf<T>(0.5) : sum;
      });
    }
    multiply<kAdd>(team, result, z.view(), r, size, nrhs, length);
    multiply<kSubtract>(team, result, x.view(), p, size, nrhs, length);
  }

  TS_FUNCTION T run() {
    Team& team = qr.team;
    const int size = qr.size, nrhs = qr.shape.nrhs;
    qr.factor(kGradient);
    if (qr.all_ask_again()) return qr.rank();
    const T long_exponent = qr.side_exponents[0], short_exponent = load_short_side();
    solve();
    if (qr.all_ask_again()) return qr.rank();

    const T value_exponent = qr.exponent - long_exponent - short_exponent;
    const T weight_exponent = value_exponent + qr.weight_exponent + qr.weight_exponent;
    const Head<Team> image{y, qr.coordinates.carry}, zero{qr.coordinates.sum, s};
    const bool from_q = qr.shape.attempt != kFirst;
    if (from_q) {
      clear(team, zero.sum, size, nrhs);
      zero.start(team, size, nrhs);
      image.start(team, size, nrhs);
    }
    // Those of a compressed matrix are left to cuda/tall.cu.
    if (!qr.shape.compressed)
      qr.template chunks<true>([&](Index start, int length) {
        if (from_q) qr.expand_chunk(kGradient, image, p, &zero, start, length);
        take_products(start, length);
        if (qr.item.has(kMatrixOut) || qr.item.has(kWeightsOut)) take_gradients(length);
        emit(kMatrixOut, result, size, start, length, value_exponent + qr.exponent);
        emit(kLongOut, p, nrhs, start, length, value_exponent + long_exponent);
        emit(kWeightsOut, weight_result, 1, start, length, weight_exponent);
        emit(kResidualOut, qr.rhs, nrhs, start, length, -long_exponent);
        emit(kImageOut, p, nrhs, start, length, weight_exponent + long_exponent);
      });

    if (qr.item.has(kRidgeOut)) {
      const Rescale<T> restore(weight_exponent + qr.exponent + qr.exponent, qr.failed);
      const T sum = inner(team, x, z, size, nrhs);
      team.spread(1, [&](int) { qr.item[kRidgeOut](0, 0) = restore(-sum); });
    }
    if (qr.item.has(kShortOut)) {
      const Rescale<T> restore(value_exponent + short_exponent, qr.failed);
      team.store(qr.item[kShortOut].transposed(), x, size, nrhs, restore);
    }
    if (qr.item.has(kCouplingOut) && any<T>(qr.kept < splat<T>(size))) {
      const Rescale<T> restore(weight_exponent + qr.exponent + qr.exponent, qr.failed);
      team.store(qr.item[kCouplingOut], qr.inverse, size, size, restore);
    }
    if (qr.item.has(kDualOut)) {
      const Rescale<T> restore(weight_exponent + long_exponent + qr.exponent, qr.failed);
      team.store(qr.item[kDualOut].transposed(), z, size, nrhs, restore);
    }
    return qr.rank();
  }
};

}  // namespace
}  // namespace ts
