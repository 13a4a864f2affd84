// Householder QR of a triangle stacked on a chunk of rows: [R; Z] = Q [R_new; 0].
//
// The triangle starts as sqrt(ridge) I, so one routine serves plain QR, ridge and streaming. The
// order of the rows does not matter, nor their scale up to kHeavy; zero rows stay exactly zero.
// Reflector k is I - tau (e_k; u)(e_k; u)', followed by a sign change that keeps R(k, k) >= 0.
// Chunks are stored by columns: row k of `Z` holds column k, and later the vector u.
#pragma once

#include "products.h"

namespace ts {
namespace {

// The rows that are stacked on a chunk: the triangle, or the coordinates of other vectors.
// Every chunk adds a small increment to them. With the rounding errors of those sums carried
// along (Kahan), the accuracy does not depend on the number of chunks.
template <class Team>
struct Head {
  Matrix<Team> sum, carry;

  TS_INLINE void start(Team& team, int rows, int length) const {
    if (team.streams) clear(team, carry, rows, length);
  }

  // Adds increments to N entries of row i, whose present values are `old`.
  template <int N>
  TS_INLINE void add(const Team& team, int i, int j, const ValueOf<Team> (&old)[N],
                     const ValueOf<Team> (&increments)[N]) const {
    ValueOf<Team> steps[N];
    TS_UNROLL
    for (int c = 0; c < N; ++c) {
      steps[c] = team.streams ? increments[c] + carry(i, j + c) : increments[c];
    }
    TS_UNROLL
    for (int c = 0; c < N; ++c) sum(i, j + c) = old[c] + steps[c];
    if (team.streams) {
      TS_UNROLL
      for (int c = 0; c < N; ++c) carry(i, j + c) = steps[c] - ((old[c] + steps[c]) - old[c]);
    }
  }
};

template <class Team>
struct Reflectors {
  using T = ValueOf<Team>;
  using Pack = PackOf<Team>;
  Matrix<Team> vectors;
  Matrix<Team> tau, shrink;  // 2 / (1 + u'u), and that times u'u

  TS_INLINE void set_weights(int k, T squared_norm) const {
    const T weight = splat<T>(2) / (splat<T>(1) + squared_norm);
    tau[k] = weight;
    shrink[k] = weight * squared_norm;
  }

  // Applies `count` reflectors to N vectors of Z, from `first` upwards (direction 1: Q') or
  // downwards (direction -1: Q, on Z = 0). Each update shares its pass with the next reflector's
  // products.
  template <int direction, int N>
  TS_INLINE void apply_tile(Team& team, int first, int count, Head<Team> head, Matrix<Team> Z,
                            int j, int length) const {
    typename Team::Line u = team.line(vectors, first), z[N];
    TS_UNROLL
    for (int c = 0; c < N; ++c) z[c] = team.line(Z, j + c);
    Pack parts[N] = {};
    team.slots(length, [&](int i) {
      const Pack entry = u[i];
      TS_UNROLL
      for (int c = 0; c < N; ++c) {
        if (direction > 0) parts[c] += entry * z[c][i];
        if (direction < 0) z[c][i] = Pack{};
      }
    });
    TS_FOR (int step = 0; step < count; ++step) {
      const int k = first + direction * step;
      const T weight = tau[k], loss = shrink[k];
      T old[N], products[N], factors[N], increments[N];
      TS_UNROLL
      for (int c = 0; c < N; ++c) old[c] = head.sum(k, j + c);
      team.group_sums(parts, products);
      TS_UNROLL
      for (int c = 0; c < N; ++c) {
        factors[c] = weight * (direction > 0 ? products[c] + old[c] : products[c] - old[c]);
        increments[c] = (direction > 0 ? weight : -weight) * products[c] - loss * old[c];
        parts[c] = Pack{};
      }
      if (team.leads()) head.add(team, k, j, old, increments);
      const auto update = [&](int c, int i, Pack entry) { return z[c][i] -= factors[c] * entry; };
      if (step + 1 == count) {
        team.slots(length, [&](int i) {
          const Pack entry = u[i];
          TS_UNROLL
          for (int c = 0; c < N; ++c) update(c, i, entry);
        });
      } else {
        team.prefetch(head.sum(k + direction, j));
        team.prefetch(head.carry(k + direction, j));
        typename Team::Line next = team.line(vectors, k + direction);
        team.slots(length, [&](int i) {
          const Pack entry = u[i], following = next[i];
          TS_UNROLL
          for (int c = 0; c < N; ++c) parts[c] += following * update(c, i, entry);
        });
        u = next;
      }
    }
    TS_UNROLL
    for (int c = 0; c < N; ++c) z[c].write_back();
  }

  // The same for vectors [begin, end), in tiles of N and then of smaller sizes.
  template <int direction, int N = Team::tile>
  TS_FUNCTION void apply(Team& team, int first, int count, Head<Team> head, Matrix<Team> Z,
                         int begin, int end, int length) const {
    if (count == 0 || begin == end) return;
    const int tiles = (end - begin) / N;
    team.shared_groups(tiles, Index(count) * length * 2 * N, [&](int t) {
      apply_tile<direction, N>(team, first, count, head, Z, begin + t * N, length);
    });
    if constexpr (N > 1) {
      if (begin + tiles * N == end) return;
      apply<direction, N / 2>(team, first, count, head, Z, begin + tiles * N, end, length);
    }
  }

  // Turns column k into the reflector that moves it into the diagonal of the triangle.
  TS_INLINE void build(Team& team, int k, Head<Team> triangle, int length) const {
    team.groups(1, [&](int) {
      const T old[1] = {triangle.sum(k, k)};
      typename Team::Line u = team.line(vectors, k);
      Pack part{};
      team.slots(length, [&](int i) { part += u[i] * u[i]; });
      const T squares = group_sum(team, part);
      const T pivot = old[0] + square_root(old[0] * old[0] + squares);
      const T scale = pivot > splat<T>(LimitsOf<T>::floor) ? splat<T>(1) / pivot : T{};
      team.slots(length, [&](int i) { u[i] *= scale; });
      u.write_back();
      if (!team.leads()) return;
      const T growth[1] = {squares * scale};
      set_weights(k, growth[0] * scale);
      triangle.add(team, k, k, old, growth);
    });
  }

  // Moves the chunk into the triangle. Within a block, each panel is updated late, so that it
  // stays in cache. The columns beyond are updated early, which threads can do side by side.
  TS_FUNCTION void factor(Team& team, Head<Team> triangle, int columns, int length) const {
    // Unless the panels are counted, NVRTC 12 leaves this loop rolled, and a thread's matrix on the
    // stack.
    const int panels = Team::panel == kUnbounded ? 1 : (columns + Team::panel - 1) / Team::panel;
    TS_FOR (int panel = 0; panel < panels; ++panel) {
      const int begin = panel * Team::panel, end = smaller(begin + Team::panel, columns);
      const int block = begin / Team::block * Team::block;
      if constexpr (Team::panel != kUnbounded) {
        apply<1>(team, block, begin - block, triangle, vectors, begin, end, length);
      }
      TS_FOR (int k = begin; k < end; ++k) {
        build(team, k, triangle, length);
        apply<1>(team, k, 1, triangle, vectors, k + 1, end, length);
      }
      if constexpr (Team::block != kUnbounded) {
        if (end - block < Team::block) continue;
        apply<1>(team, block, Team::block, triangle, vectors, end, columns, length);
      }
    }
  }

  // Recovers the weights of vectors that were set aside and loaded again.
  TS_INLINE void restore(Team& team, int columns, int length) const {
    team.groups(columns, [&](int k) {
      const T squares = dot(team, vectors, k, vectors, k, length);
      if (team.leads()) set_weights(k, squares);
    });
  }
};

}  // namespace
}  // namespace ts
