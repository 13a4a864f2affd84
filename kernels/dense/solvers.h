// The pseudoinverse and the two least-squares solvers. See job.h for what each computes.
#pragma once

#include "factorization.h"

namespace ts {
namespace {

template <class Team>
struct Pinv {
  using T = ValueOf<Team>;
  Factorization<Team> qr;

  TS_INLINE Pinv(Team& team, const Item<T>& item, Shape shape, Arena<Team>& arena)
      : qr(team, item, shape, false, arena) {}

  // Returns the rank.
  TS_FUNCTION T run() {
    Team& team = qr.team;
    const int size = qr.size;
    qr.factor(kPinv);
    if (qr.all_ask_again()) return qr.rank();
    if (!qr.resolve_pending()) return splat<T>(kDeclined);
    if (qr.all_ask_again()) return qr.rank();
    const auto assemble = [&](Matrix<Team> V, Matrix<Team> J, MaskOf<T> where, bool with_gains) {
      const int rows = qr.svd.rows();
      scale_rows(team, V, rows, size,
                 [&](int i) { return with_gains ? qr.gain[i] * qr.unit() : qr.unit(); });
      multiply<kAssign>(team, qr.inverse, J.transposed(), V, size, rows, size, where);
    };
    if (qr.any_reduced()) assemble(qr.basis.W, qr.basis.K, qr.reduced, false);
    if (qr.any_pending()) assemble(qr.svd.V, qr.svd.J, qr.pending, true);
    const Rescale<T> restore(qr.exponent - qr.unit_exponent(), qr.failed);
    qr.expand(kPinv, {qr.inverse, qr.svd.J}, [&](Index start, int length) {
      team.store(qr.item[kMatrixOut].from_row(start), qr.rhs, size, length, restore);
    });
    return qr.rank();
  }
};

// Writes squared norms that were taken at the scale 2^exponent(k).
template <class Team, class F>
TS_INLINE void store_residuals(const Factorization<Team>& qr, Matrix<Team> squares, F exponent) {
  qr.team.spread(qr.shape.nrhs, [&](int k) {
    const Rescale<ValueOf<Team>> restore(-exponent(k), qr.failed);
    qr.item[kResiduals](0, k) = restore(restore(squares[k]));
  });
}

template <class Team>
struct SolveTall {
  using T = ValueOf<Team>;
  Factorization<Team> qr;
  const Matrix<Team> x, squares;

  TS_INLINE SolveTall(Team& team, const Item<T>& item, Shape shape, Arena<Team>& arena)
      : qr(team, item, shape, true, arena),
        x(arena.take(shape.columns, shape.nrhs)),
        squares(arena.take(1, shape.nrhs)) {}

  TS_FUNCTION T run() {
    Team& team = qr.team;
    const int size = qr.size, nrhs = qr.shape.nrhs;
    qr.factor(kSolveTall);
    if (qr.all_ask_again()) return qr.rank();
    copy(team, x, qr.coordinates.sum, size, nrhs);
    if (qr.any_triangular()) qr.triangle.solve(team, x, nrhs);
    if (!qr.resolve_pending()) return splat<T>(kDeclined);
    if (qr.all_ask_again()) return qr.rank();
    qr.apply_inverse(x, qr.coordinates.sum, false, qr.coordinates.carry, nrhs);

    const Head<Team> total{squares, qr.coordinates.carry};
    clear(team, squares, 1, nrhs);
    total.start(team, 1, nrhs);
    qr.chunks([&](Index start, int length) {
      qr.load(start, length);
      multiply<kSubtract>(team, qr.rhs, x.transposed(), qr.panel, nrhs, size, length);
      team.groups(nrhs, [&](int k) {
        const T old[1] = {squares[k]}, sum[1] = {dot(team, qr.rhs, k, qr.rhs, k, length)};
        if (team.leads()) total.add(team, 0, k, old, sum);
      });
    });
    store_residuals(qr, squares, [&](int k) { return qr.side_exponents[k] + qr.weight_exponent; });
    team.spread(nrhs, [&](int k) {
      const Rescale<T> restore(qr.exponent - qr.side_exponents[k], qr.failed);
      TS_FOR (int j = 0; j < size; ++j) qr.item[kShortOut](j, k) = restore(x(j, k));
    });
    return qr.rank();
  }
};

template <class Team>
struct SolveWide {
  using T = ValueOf<Team>;
  Factorization<Team> qr;
  const Matrix<Team> b, y, spare, squares;

  TS_INLINE SolveWide(Team& team, const Item<T>& item, Shape shape, Arena<Team>& arena)
      : qr(team, item, shape, false, arena),
        b(arena.take(shape.columns, shape.nrhs)),
        y(arena.take(shape.columns, shape.nrhs)),
        spare(arena.take(shape.columns, shape.nrhs)),
        squares(arena.take(1, shape.nrhs)) {}

  TS_INLINE void load_right_sides() {
    Team& team = qr.team;
    const int size = qr.size, nrhs = qr.shape.nrhs;
    team.load(b, qr.item[kShortSide].transposed(), size, nrhs);
    qr.failed = qr.failed | (!is_finite(peak_of(team, b, size, nrhs)));
    team.spread(nrhs, [&](int k) {
      T peak{};
      TS_FOR (int j = 0; j < size; ++j) peak = larger(magnitude(b(j, k)), peak);
      const T exponent = working_exponent(peak);
      qr.side_exponents[k] = exponent;
      TS_FOR (int j = 0; j < size; ++j) b(j, k) *= power_of_two(exponent);
    });
  }

  TS_FUNCTION T run() {
    Team& team = qr.team;
    const int size = qr.size, nrhs = qr.shape.nrhs;
    qr.factor(kSolveWide);
    if (qr.all_ask_again()) return qr.rank();
    load_right_sides();
    copy(team, y, b, size, nrhs);
    if (qr.any_triangular()) qr.triangle.template solve<true>(team, y, nrhs);
    if (!qr.resolve_pending()) return splat<T>(kDeclined);
    if (qr.all_ask_again()) return qr.rank();
    qr.apply_inverse(y, b, true, spare, nrhs);

    qr.expand(kSolveWide, {y, spare}, [&](Index start, int length) {
      qr.load(start, length);
      add_row_products(team, b, -1, qr.panel, qr.rhs, size, nrhs, length);
      team.groups(nrhs, [&](int k) {
        const Rescale<T> restore(qr.exponent - qr.side_exponents[k], qr.failed);
        team.along(length, [&](int i) { qr.rhs.pack(k, i) = restore(qr.rhs.pack(k, i)); });
      });
      team.store(qr.item[kLongOut].from_row(start), qr.rhs, nrhs, length, Unchanged{});
    });
    team.strips(nrhs, [&](int k) {
      PackOf<Team> sum{};
      TS_FOR (int j = 0; j < size; ++j) sum += b.pack(j, k) * b.pack(j, k);
      squares.pack(0, k) = sum;
    });
    store_residuals(qr, squares, [&](int k) { return qr.side_exponents[k]; });
    return qr.rank();
  }
};

}  // namespace
}  // namespace ts
