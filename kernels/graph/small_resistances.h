// All resistances of a small graph, by the recurrences of cpu/elimination.cpp on a dense triangle.
//
// A Team has `each(begin, end, f)`, which shares out a loop, the barrier `wait`, and `owns(i)`. It
// takes `run` columns at a time, whose sums overlap; the number of nodes is a multiple of that.
#pragma once

#include "dual.h"

namespace ts {
namespace {

// Where the entry (v, u) of an upper triangle lies, if it is packed by rows. Its diagonal is zero.
TS_INLINE int packed_place(int size, int v, int u) { return v * (2 * size - v - 1) / 2 + u; }
TS_INLINE constexpr int packed_length(int size) { return size * (size + 1) / 2; }
// With three vectors after it.
TS_INLINE constexpr int small_workspace(int size) { return packed_length(size) + 3 * size; }

// Sums for the nodes from `first` on, each of shares[k] times that node's entry with k.
template <class T, int run>
struct RunOfSums {
  const T *triangle, *shares;
  const int size, first;
  T at[run] = {};

  // For begin <= k < end. Sums of nodes before `end` get numbers that mean nothing.
  TS_INLINE void add_above(int begin, int end) {
    const T* row = triangle + packed_place(size, begin, first);
    TS_INNER_FOR (int k = begin; k < end; row += size - ++k) {
      TS_UNROLL
      for (int j = 0; j < run; ++j) at[j] += shares[k] * row[j];
    }
  }

  // For the k from `begin` on that are among its own nodes.
  TS_INLINE void add_within(int begin) {
    for (int k = larger(begin, first); run > 1 && k < first + run; ++k) {
      TS_UNROLL
      for (int j = 0; j < run; ++j) {
        at[j] +=
            shares[k] * triangle[packed_place(size, smaller(k, first + j), larger(k, first + j))];
      }
    }
  }

  // For all later k.
  TS_INLINE void add_below() {
    TS_INNER_FOR (int k = first + run; k < size; ++k) {
      TS_UNROLL
      for (int j = 0; j < run; ++j)
        at[j] += shares[k] * triangle[packed_place(size, first + j, 0) + k];
    }
  }
};

// Turns the weights in `triangle` into resistances. Between components they mean nothing.
template <class T, class Team>
TS_FUNCTION void weights_to_resistances(const Team& team, T* triangle, int size) {
  constexpr int run = Team::run;
  T *inverses = triangle + packed_length(size), *shares = inverses + size, *means = shares + size;
  const auto at = [&](int v, int u) -> T& { return triangle[packed_place(size, v, u)]; };

  // Row v gains what eliminating each earlier node adds to it. Nothing is subtracted. Row 0 gains
  // nothing, so the first barrier also ends the caller's writes.
  for (int v = 0; v + 1 < size; ++v) {
    team.each((v + 1) / run, v ? size / run : 0, [&](int i) {
      RunOfSums<T, run> fill{triangle, shares, size, i * run};
      fill.add_above(0, v);
      TS_UNROLL
      for (int j = 0; j < run; ++j) {
        if (i * run + j > v) at(v, i * run + j) += fill.at[j];
      }
    });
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
    team.each((v + 1) / run, size / run, [&](int i) {
      RunOfSums<T, run> mean{triangle, shares, size, i * run};
      mean.add_above(v + 1, i * run), mean.add_within(v + 1), mean.add_below();
      TS_UNROLL
      for (int j = 0; j < run; ++j) means[i * run + j] = mean.at[j];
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
