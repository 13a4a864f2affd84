// Elementary operations on workspace matrices.
#pragma once

#include "team.h"

namespace ts {
namespace {

template <class Team>
using ValueOf = typename Team::Value;
template <class Team>
using PackOf = typename Team::Pack;

template <class Team>
TS_INLINE void clear(Team& team, Matrix<Team> A, int rows, int length) {
  team.interleaved(rows, length, [&](int i, int j, int) { A.pack(i, j) = PackOf<Team>{}; });
}

template <class Team>
TS_INLINE void set_diagonal(Team& team, Matrix<Team> A, int size, ValueOf<Team> value) {
  clear(team, A, size, size);
  team.spread(size, [&](int i) { A(i, i) = value; });
}

struct Unchanged {
  template <class Pack>
  TS_INLINE Pack operator()(Pack x) const {
    return x;
  }
};

// A = f(B), entry by entry.
template <class Team, class F>
TS_INLINE void map(Team& team, Matrix<Team> A, Matrix<Team> B, int rows, int length, F f) {
  team.interleaved(rows, length, [&](int i, int j, int) { A.pack(i, j) = f(B.pack(i, j)); });
}

template <class Team>
TS_INLINE void copy(Team& team, Matrix<Team> A, Matrix<Team> B, int rows, int length) {
  map(team, A, B, rows, length, Unchanged{});
}

// Multiplies row i by factor(i).
template <class Team, class F>
TS_INLINE void scale_rows(Team& team, Matrix<Team> A, int rows, int length, F factor) {
  team.groups(rows, [&](int i) {
    const ValueOf<Team> scale = factor(i);
    team.along(length, [&](int j) { A.pack(i, j) *= scale; });
  });
}

template <class Team>
TS_INLINE ValueOf<Team> group_sum(Team& team, PackOf<Team> part) {
  const PackOf<Team> parts[1] = {part};
  ValueOf<Team> sums[1];
  team.group_sums(parts, sums);
  return sums[0];
}

// Row i of A times row k of B, inside `groups`.
template <class Team>
TS_INLINE ValueOf<Team> dot(Team& team, Matrix<Team> A, int i, Matrix<Team> B, int k, int length) {
  PackOf<Team> part{};
  team.along(length, [&](int j) { part += A.pack(i, j) * B.pack(k, j); });
  return group_sum(team, part);
}

// The sum over all entries of A times B.
template <class Team>
TS_INLINE ValueOf<Team> inner(Team& team, Matrix<Team> A, Matrix<Team> B, int rows, int length) {
  PackOf<Team> parts[Team::ways] = {};
  team.interleaved(rows, length,
                   [&](int i, int j, int way) { parts[way] += A.pack(i, j) * B.pack(i, j); });
  TS_UNROLL
  for (int way = 1; way < Team::ways; ++way) parts[0] += parts[way];
  return team.team_sum(parts[0]);
}

// The largest magnitude among the packs seen. Not finite if any of their entries is not.
template <class Pack>
struct Peak {
  Pack largest{}, poison{};

  TS_INLINE void see(Pack x) {
    largest = larger(magnitude(x), largest);
    poison += x * Pack{};
  }
  TS_INLINE Pack value() const {
    return poison == poison ? largest : splat<Pack>(LimitsOf<Pack>::largest) * RealOf<Pack>(2);
  }
};

template <class Team>
TS_INLINE ValueOf<Team> peak_of(Team& team, Matrix<Team> A, int rows, int length) {
  Peak<PackOf<Team>> peaks[Team::ways];
  team.interleaved(rows, length, [&](int i, int j, int way) { peaks[way].see(A.pack(i, j)); });
  TS_UNROLL
  for (int way = 1; way < Team::ways; ++way) peaks[0].see(peaks[way].value());
  return team.team_max(peaks[0].value());
}

// Subtracts (row i . row k) row k from each row i of A after k and before `end`. With `paired`,
// the same multiples are subtracted in B, and a `ridge` times B's own products joins A's.
template <bool paired = false, class Team>
TS_FUNCTION void deflate_rows(Team& team, Matrix<Team> A, int k, int end, int length,
                              Matrix<Team> B = {}, const ValueOf<Team>* ridge = nullptr) {
  const auto deflate = [&](int first, auto height) {
    constexpr int N = decltype(height)::value;
    PackOf<Team> parts[N] = {};
    ValueOf<Team> factors[N];
    team.along(length, [&](int j) {
      TS_UNROLL
      for (int c = 0; c < N; ++c) parts[c] += A.pack(first + c, j) * A.pack(k, j);
    });
    if (paired && ridge) {
      team.along(length, [&](int j) {
        const PackOf<Team> pivot = B.pack(k, j) * *ridge;
        TS_UNROLL
        for (int c = 0; c < N; ++c) parts[c] += B.pack(first + c, j) * pivot;
      });
    }
    team.group_sums(parts, factors);
    const auto subtract = [&](Matrix<Team> M) {
      team.along(length, [&](int j) {
        const PackOf<Team> pivot = M.pack(k, j);
        TS_UNROLL
        for (int c = 0; c < N; ++c) M.pack(first + c, j) -= factors[c] * pivot;
      });
    };
    subtract(A);
    if constexpr (paired) subtract(B);
  };
  constexpr int N = Team::tile;
  const int tiles = (end - k - 1) / N, rest = k + 1 + tiles * N;
  team.shared_groups(tiles, Index(length) * N * 6,
                     [&](int t) { deflate(k + 1 + t * N, Count<N>{}); });
  if constexpr (N > 1) team.groups(end - rest, [&](int t) { deflate(rest + t, Count<1>{}); });
}

enum Update { kAssign, kAdd, kSubtract };

// C = A B, C += A B or C -= A B, in the lanes of `where`. A is rows x depth; B is depth x length.
template <Update update, class Team>
TS_FUNCTION void multiply(Team& team, Matrix<Team> C, View<ValueOf<Team>> A, Matrix<Team> B,
                          int rows, int depth, int length,
                          MaskOf<ValueOf<Team>> where = everywhere<ValueOf<Team>>()) {
  using Pack = PackOf<Team>;
  team.tiles(rows, length, [&](int i, int j, auto height, auto packs) {
    constexpr int kHeight = decltype(height)::value, kPacks = decltype(packs)::value;
    Pack sums[kHeight * kPacks] = {};
    TS_INNER_FOR (int k = 0; k < depth; ++k) {
      Pack row[kPacks];
      team.read_packs(row, B(k, j));
      TS_UNROLL
      for (int t = 0; t < kHeight * kPacks; ++t) sums[t] += A(i + t / kPacks, k) * row[t % kPacks];
    }
    TS_UNROLL
    for (int h = 0; h < kHeight; ++h) {
      Pack row[kPacks];
      team.read_packs(row, C(i + h, j));
      TS_UNROLL
      for (int c = 0; c < kPacks; ++c) {
        const Pack sum = update == kSubtract ? -sums[h * kPacks + c] : sums[h * kPacks + c];
        row[c] = where ? (update == kAssign ? sum : row[c] + sum) : row[c];
      }
      team.write_packs(row, C(i + h, j));
    }
  });
}

// As `multiply`, in parts along the longer side of C, with which other threads might help.
template <Update update, class Team>
TS_FUNCTION void shared_multiply(Team& team, Matrix<Team> C, View<ValueOf<Team>> A, Matrix<Team> B,
                                 int rows, int depth, int length) {
  const bool by_rows = rows >= length;
  const Index work = Index(depth) * (by_rows ? length : larger(rows, 4));
  team.shared_ranges(by_rows ? rows : length, by_rows ? 32 : 64, work, [&](int first, int count) {
    const int i = by_rows ? first : 0, j = by_rows ? 0 : first;
    // Each part of B stays in cache for all rows of C.
    constexpr int kDepth = 96;
    if (update == kAssign)
      clear(team, C.from(i, j), by_rows ? count : rows, by_rows ? length : count);
    TS_FOR (int k = 0; k < depth; k += kDepth) {
      multiply<update == kAssign ? kAdd : update>(
          team, C.from(i, j), A.from_row(i).from_column(k), B.from(k, j), by_rows ? count : rows,
          smaller(kDepth, depth - k), by_rows ? length : count);
    }
  });
}

// C += sign A B', for A with `rows` rows and B with `count` rows, both `length` long.
template <class Team>
TS_FUNCTION void add_row_products(Team& team, Matrix<Team> C, int sign, Matrix<Team> A,
                                  Matrix<Team> B, int rows, int count, int length) {
  team.groups(rows, [&](int i) {
    TS_FOR (int k = 0; k < count; ++k) {
      const ValueOf<Team> sum = dot(team, A, i, B, k, length);
      if (team.leads()) C(i, k) += sum * RealOf<ValueOf<Team>>(sign);
    }
  });
}

}  // namespace
}  // namespace ts
