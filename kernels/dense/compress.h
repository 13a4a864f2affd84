// One step of a tree of QR factorizations (Demmel, Grigori, Hoemmen and Langou, 2012).
//
// [T L] becomes [R Q'L] above one more row, which has the norms of what Q leaves of L. Stacking
// such results gives a least-squares problem with the same solution and residuals.
#pragma once

#include "factorization.h"

namespace ts {
namespace {

template <class Team>
struct Compress {
  using T = ValueOf<Team>;
  Factorization<Team> qr;
  const Matrix<Team> squares;

  TS_INLINE Compress(Team& team, const Item<T>& item, Shape shape, Arena<Team>& arena)
      : qr(team, item, shape, true, arena), squares(arena.take(1, shape.nrhs)) {}

  // Heavy rows give NaN, as a failure does.
  TS_FUNCTION T run() {
    Team& team = qr.team;
    const int size = qr.size, nrhs = qr.shape.nrhs;
    clear(team, squares, 1, nrhs);
    qr.triangulate(kCompress, [&](int length) {
      team.groups(nrhs, [&](int k) {
        const T sum = dot(team, qr.rhs, k, qr.rhs, k, length);
        if (team.leads()) squares[k] += sum;
      });
    });
    const MaskOf<T> failed = qr.failed | (qr.request < T{});
    const View<T> R = qr.item[kMatrixOut], C = qr.item[kLongOut];
    team.store(R.transposed(), qr.triangle.R, size, size,
               Rescale<T>(-qr.exponent - qr.weight_exponent, failed));
    team.spread(size, [&](int j) { R(size, j) = T{}; });
    team.entries(size + 1, nrhs, [&](int i, int k) {
      const Rescale<T> restore(-qr.side_exponents[k] - qr.weight_exponent, failed);
      C(i, k) = restore(i < size ? qr.coordinates.sum(i, k) : square_root(squares[k]));
    });
    return splat<T>(size);
  }
};

}  // namespace
}  // namespace ts
