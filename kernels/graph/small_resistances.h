// All resistances of a small graph, by the recurrences of cpu/elimination.cpp on a dense triangle.
//
// A Team has `each(begin, end, f)`, which shares out a loop, `wait()`, and `owns(i)`.
#pragma once

#include "dual.h"

namespace ts {
namespace {

// Where the entry (v, u) of a strict upper triangle lies, if it is packed by rows.
TS_INLINE int packed_place(int size, int v, int u) { return v * (2 * size - v - 3) / 2 + u - 1; }
TS_INLINE constexpr int packed_length(int size) { return size * (size - 1) / 2; }
// With three vectors after it.
TS_INLINE constexpr int small_workspace(int size) { return packed_length(size) + 3 * size; }

// The sum of shares[k] * triangle(k, u), for begin <= k < end <= u.
template <class T>
TS_INLINE T down_column(const T* triangle, int size, const T* shares, int begin, int end, int u) {
  T sum{};
  int place = packed_place(size, begin, u);
  TS_INNER_FOR (int k = begin; k < end; ++k)
    sum += shares[k] * triangle[place], place += size - k - 2;
  return sum;
}

// Turns the weights in `triangle` into resistances. Between components they mean nothing.
template <class T, class Team>
TS_FUNCTION void weights_to_resistances(const Team& team, T* triangle, int size) {
  T *inverses = triangle + packed_length(size), *shares = inverses + size, *means = shares + size;
  const auto at = [&](int v, int u) -> T& { return triangle[packed_place(size, v, u)]; };

  // Row v gains what eliminating each earlier node adds to it. Nothing is subtracted.
  for (int v = 0; v + 1 < size; ++v) {
    team.each(v + 1, size,
              [&](int u) { at(v, u) += down_column(triangle, size, shares, 0, v, u); });
    team.wait();
    T degree{};
    TS_INNER_FOR (int u = v + 1; u < size; ++u) degree += at(v, u);
    if (team.owns(v)) inverses[v] = inverse_degree(degree);
    team.each(0, v + 1, [&](int k) { shares[k] = at(k, v + 1) * inverses[k]; });
    team.wait();
  }

  // R(v, u) = 1/d + sum_a p_a R(a, u) - 1/2 sum_ab p_a p_b R(a, b).
  for (int v = size - 2; v >= 0; --v) {
    team.each(v + 1, size, [&](int u) { shares[u] = at(v, u) * inverses[v]; });
    team.wait();
    team.each(v + 1, size, [&](int u) {
      T mean = down_column(triangle, size, shares, v + 1, u, u);
      TS_INNER_FOR (int a = u + 1; a < size; ++a) mean += shares[a] * at(u, a);
      means[u] = mean;
    });
    team.wait();
    T spread{};
    TS_INNER_FOR (int a = v + 1; a < size; ++a) spread += shares[a] * means[a];
    team.each(v + 1, size, [&](int u) { at(v, u) = inverses[v] + (means[u] + spread * -0.5); });
    team.wait();
  }
}

}  // namespace
}  // namespace ts
