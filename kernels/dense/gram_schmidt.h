// The pseudoinverse W'K of J'V, where V has full row rank. It costs a fraction of an SVD.
//
// Row operations turn [V | J] into [W | K] with orthonormal W. Pivoting has graded the rows of V,
// so modified Gram-Schmidt loses no more orthogonality than their condition number allows.
#pragma once

#include "pivoted_qr.h"

namespace ts {
namespace {

template <class Team>
struct GramSchmidt {
  using T = ValueOf<Team>;
  Matrix<Team> W, K;

  // Returns |K|, which bounds the inverse; or NaN if a row is not above `level`.
  TS_FUNCTION T run(Team& team, const PivotedQr<Team>& from, MaskOf<T> live, T level) const {
    const int size = from.size, rows = from.rows();
    copy(team, W, from.V, rows, size);
    copy(team, K, from.J, rows, size);
    for (int k = 0; k < rows && any<T>(live); ++k) {
      const T norm = square_root(dot(team, W, k, W, k, size));
      const T scale = norm > level ? splat<T>(1) / norm : T{};
      live = live & ((norm > level) | (splat<T>(k) >= from.count));
      team.along(size, [&](int j) { W.pack(k, j) *= scale, K.pack(k, j) *= scale; });
      deflate_rows<true>(team, W, k, rows, size, K);
    }
    // Row by row, as the rows that only other lanes have must not change the rounding.
    T squares{};
    for (int k = 0; k < rows; ++k) squares += dot(team, K, k, K, k, size);
    return live ? square_root(squares) : not_a_number<T>();
  }
};

}  // namespace
}  // namespace ts
