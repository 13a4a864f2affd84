// The gradients of dense/gradient.h that have a row for each row of T, once x and z are known.
#pragma once

#include "chunk.h"

namespace ts {
namespace {

template <class Team>
struct RowGradients {
  using Pack = PackOf<Team>;
  Matrix<Team> U;           // [x z]
  Matrix<Team> swapped;     // [z -x], with which r z' - p x' is one product
  View<ValueOf<Team>> Psi;  // null at full rank
  int size, nrhs;

  TS_INLINE void prepare(Team& team) const {
    team.spread(size, [&](int j) {
      TS_FOR (int k = 0; k < nrhs; ++k)
        swapped(j, k) = U(j, nrhs + k), swapped(j, nrhs + k) = -U(j, k);
    });
  }

  // For a chunk that has read T and L.
  template <class Real>
  TS_FUNCTION void write(const Chunk<Team, Real>& chunk) const {
    Team& team = chunk.team;
    const Item<Real>& item = chunk.item;
    const Matrix<Team> r = chunk.rhs, p = r.from(nrhs), result = chunk.result;
    const int length = chunk.length;
    chunk.subtract_images(U, 2 * nrhs);
    const bool is_coupled = Psi.data && (item.has(kMatrixOut) || item.has(kWeightsOut));
    if (is_coupled) multiply<kAssign>(team, result, Psi, chunk.panel, size, size, length);
    // Under the default cutoff T Psi T' is rounding noise, which is better left out.
    const bool is_cut = is_coupled && (item.has(kRtol) || item.has(kAtol));
    const Matrix<Team> weight_result = p.from(nrhs);
    team.strips(length, [&](int i) {
      // A row of weight zero may hold anything. If it is not finite, all its gradients are zero.
      Peak<Pack> peak;
      TS_FOR (int k = 0; k < 2 * nrhs; ++k) peak.see(r.pack(k, i));
      const Pack weight = item.has(kWeights) ? chunk.weights.pack(0, i) : splat<Pack>(1);
      const auto counts = is_finite(peak.value()) | (weight != Pack{});
      Pack sum{};
      TS_FOR (int j = 0; j < size && is_cut; ++j)
        sum += result.pack(j, i) * chunk.panel.pack(j, i) / 2;
      TS_FOR (int k = 0; k < nrhs; ++k) {
        r.pack(k, i) = counts ? r.pack(k, i) : Pack{};
        p.pack(k, i) = counts ? -p.pack(k, i) : Pack{};
        sum += r.pack(k, i) * p.pack(k, i);
      }
      weight_result.pack(0, i) = counts ? sum : Pack{};
    });
    chunk.write(kWeightsOut, weight_result, 1);
    chunk.write(kResidualOut, r, nrhs);
    chunk.write(kImageOut, p, nrhs);
    chunk.template weigh<false>(r, 2 * nrhs);
    chunk.write(kLongOut, p, nrhs);
    if (!item.has(kMatrixOut)) return;
    if (is_coupled) {
      chunk.template weigh<false>(result, size);
      multiply<kAdd>(team, result, swapped.view(), r, size, 2 * nrhs, length);
    } else {
      multiply<kAssign>(team, result, swapped.view(), r, size, 2 * nrhs, length);
    }
    chunk.write(kMatrixOut, result, size);
  }
};

}  // namespace
}  // namespace ts
