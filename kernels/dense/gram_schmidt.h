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
  Matrix<Team> W, K;

  // Returns |K|, which bounds the inverse; or NaN if a row is not above `level`. `ridge` may be
  // null.
  TS_FUNCTION T run(Team& team, const PivotedQr<Team>& from, MaskOf<T> live, T level,
                    const T* ridge) const {
    const int size = from.size, rows = from.rows();
    copy(team, W, from.V, rows, size);
    copy(team, K, from.J, rows, size);
    for (int k = 0; k < rows && any<T>(live); ++k) {
      T squares = dot(team, W, k, W, k, size);
      if (ridge) squares += *ridge * dot(team, K, k, K, k, size);
      const T norm = square_root(squares);
      const T scale = (norm > level) & (splat<T>(k) < from.count) ? splat<T>(1) / norm : T{};
      live = live & ((norm > level) | (splat<T>(k) >= from.count));
      team.along(size, [&](int j) { W.pack(k, j) *= scale, K.pack(k, j) *= scale; });
      deflate_rows<true>(team, W, k, rows, size, K, ridge);
    }
    // Row by row, as the rows that only other lanes have must not change the rounding.
    T squares{};
    for (int k = 0; k < rows; ++k) squares += dot(team, K, k, K, k, size);
    return live ? square_root(squares) : not_a_number<T>();
  }
};

}  // namespace
}  // namespace ts
