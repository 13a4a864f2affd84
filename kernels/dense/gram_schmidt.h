// The pseudoinverse W'K of J'V, where V has full row rank. It costs a fraction of an SVD.
//
// Row operations turn [V | J] into [W | K] with orthonormal W. Pivoting has graded the rows of V,
// so modified Gram-Schmidt loses no more orthogonality than their condition number allows.
// If instead the rows of [W | sqrt(ridge) K] are made orthonormal, W'K is the ridge inverse.
#pragma once

#include "pivoted_qr.h"

namespace ts {
namespace {

template <class Team>
struct GramSchmidt {
  using T = ValueOf<Team>;
  Matrix<Team> W, K;  // without room, these are V and J themselves

  // Returns the lanes in which every row is above `level`. `ridge` may be null.
  TS_FUNCTION MaskOf<T> run(Team& team, const PivotedQr<Team>& from, MaskOf<T> live, T level,
                            const T* ridge) const {
    const int size = from.size, rows = from.rows();
    if constexpr (Team::has_room) {
      copy(team, W, from.V, rows, size);
      copy(team, K, from.J, rows, size);
    }
    TS_FOR (int k = 0; k < rows; ++k) {
      if (!any<T>(live)) continue;
      T squares = row_squares(team, W, k, size);
      if (ridge) squares += *ridge * row_squares(team, K, k, size);
      const T norm = square_root(squares);
      const T scale = (norm > level) & (splat<T>(k) < from.count) ? splat<T>(1) / norm : T{};
      live = live & ((norm > level) | (splat<T>(k) >= from.count));
      team.strips(size, [&](int j) { W.pack(k, j) *= scale, K.pack(k, j) *= scale; });
      deflate_rows<true>(team, W, k, rows, size, K, ridge);
    }
    return live;
  }

  // |K|, which bounds the inverse. It is summed row by row, as the rows that only other lanes have
  // must not change the rounding.
  TS_INLINE T inverse_norm(Team& team, const PivotedQr<Team>& from) const {
    T squares{};
    for (int k = 0; k < from.rows(); ++k) squares += row_squares(team, K, k, from.size);
    return square_root(squares);
  }

  static TS_INLINE T row_squares(Team& team, Matrix<Team> A, int k, int size) {
    return inner(team, A.from(k), A.from(k), 1, size);
  }
};

}  // namespace
}  // namespace ts
