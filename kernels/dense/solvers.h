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
    if (!qr.resolve_pending()) return splat<T>(kDeclined);
    const auto assemble = [&](Matrix<Team> V, Matrix<Team> J, MaskOf<T> where, bool with_gains) {
      const int rows = qr.svd.rows();
      scale_rows(team, V, rows, size,
                 [&](int i) { return with_gains ? qr.gain[i] * qr.unit() : qr.unit(); });
      multiply<kAssign>(team, qr.inverse, J.transposed(), V, size, rows, size, where);
    };
    if (qr.any_reduced()) assemble(qr.basis.W, qr.basis.K, qr.reduced, false);
    if (qr.any_pending()) assemble(qr.svd.V, qr.svd.J, qr.pending, true);
    const Rescale<T> restore(qr.exponent - qr.unit_exponent(), qr.failed);
    qr.expand({qr.inverse, qr.svd.J}, [&](Index start, int length) {
      team.store(qr.item[kMatrixOut].from_row(start), qr.sides, size, length, restore);
    });
    return qr.rank();
  }
};

// Writes squared norms that were taken at the scale 2^exponent(k).
template <class Team, class F>
TS_INLINE void store_residuals(const Factorization<Team>& qr, Matrix<Team> squares, F exponent) {
  qr.team.spread(qr.shape.sides, [&](int k) {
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
        x(arena.take(shape.columns, shape.sides)),
        squares(arena.take(1, shape.sides)) {}

  TS_FUNCTION T run() {
    Team& team = qr.team;
    const int size = qr.size, sides = qr.shape.sides;
    qr.factor(kSolveTall);
    copy(team, x, qr.coordinates.sum, size, sides);
    if (qr.any_triangular()) qr.triangle.solve(team, x, sides);
    if (!qr.resolve_pending()) return splat<T>(kDeclined);
    qr.apply_inverse(x, qr.coordinates.sum, false, qr.coordinates.carry, sides);

    clear(team, squares, 1, sides);
    qr.chunks([&](Index start, int length) {
      qr.load(start, length);
      multiply<kSubtract>(team, qr.sides, x.transposed(), qr.panel, sides, size, length);
      team.groups(sides, [&](int k) {
        const T sum = dot(team, qr.sides, k, qr.sides, k, length);
        if (team.leads()) squares[k] += sum;
      });
    });
    store_residuals(qr, squares, [&](int k) { return qr.side_exponents[k] + qr.weight_exponent; });
    team.spread(sides, [&](int k) {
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
        b(arena.take(shape.columns, shape.sides)),
        y(arena.take(shape.columns, shape.sides)),
        spare(arena.take(shape.columns, shape.sides)),
        squares(arena.take(1, shape.sides)) {}

  TS_INLINE void load_right_sides() {
    Team& team = qr.team;
    const int size = qr.size, sides = qr.shape.sides;
    team.load(b, qr.item[kShortSide].transposed(), size, sides);
    qr.failed = qr.failed | (!is_finite(peak_of(team, b, size, sides)));
    team.spread(sides, [&](int k) {
      T peak{};
      TS_FOR (int j = 0; j < size; ++j) peak = larger(magnitude(b(j, k)), peak);
      const T exponent = working_exponent(peak);
      qr.side_exponents[k] = exponent;
      TS_FOR (int j = 0; j < size; ++j) b(j, k) *= power_of_two(exponent);
    });
  }

  TS_FUNCTION T run() {
    Team& team = qr.team;
    const int size = qr.size, sides = qr.shape.sides;
    qr.factor(kSolveWide);
    load_right_sides();
    copy(team, y, b, size, sides);
    if (qr.any_triangular()) qr.triangle.template solve<true>(team, y, sides);
    if (!qr.resolve_pending()) return splat<T>(kDeclined);
    qr.apply_inverse(y, b, true, spare, sides);

    qr.expand({y, spare}, [&](Index start, int length) {
      qr.load(start, length);
      add_row_products(team, b, -1, qr.panel, qr.sides, size, sides, length);
      team.groups(sides, [&](int k) {
        const Rescale<T> restore(qr.exponent - qr.side_exponents[k], qr.failed);
        team.along(length, [&](int i) { qr.sides.pack(k, i) = restore(qr.sides.pack(k, i)); });
      });
      team.store(qr.item[kLongOut].from_row(start), qr.sides, sides, length, Unchanged{});
    });
    team.strips(sides, [&](int k) {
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
