// Some threads of a block on one matrix: the whole block, or an aligned run of threads of a warp.
// So are its groups. dense/team.h says what each loop means.
#pragma once

#include "../dense/real_form.h"
#include "../dense/team.h"
#include "block.h"

namespace ts {
namespace {

// What a kernel's code is made for: a short compilation; speed; or products, of which each thread
// then takes 4 x 4 entries.
enum Build { kCompact, kUnrolled, kTiled };

template <class Real, Build build = kUnrolled>
struct BlockTeam {
  using Value = Real;
  using Pack = Real;
  static constexpr int width = 1, ways = 1, tile = 1, panel = kUnbounded, block = kUnbounded;
  static constexpr bool has_one_item = true, has_many_groups = true, has_room = false;
  // A block of several warps keeps this many entries at the start of shared memory, for its sums.
  static constexpr int kMostWarps = 8;
  // A line takes 16 registers at most. _HELD_BYTES in cuda/_dense_tiers.py keeps to that.
  static constexpr int kMostHeld = 64 / sizeof(Real);

  // Where a kernel is compiled for these five, loops over them unroll.
  const int threads, group_size;
  const int held;  // how many entries of a line each thread holds: a multiple of 4
  const bool streams, stops_early;
  const int thread, member, group, group_count;
  const unsigned warp_mask, group_mask;
  // As in Job. If it is set, `load` and `store` turn a complex matrix into its real form and back.
  int imaginary = 0;

  TS_INLINE BlockTeam(int team_size, int threads_of_group, int entries_held = 0,
                      bool takes_chunks = false, bool early = false)
      : threads(team_size),
        group_size(threads_of_group),
        held(entries_held),
        streams(takes_chunks),
        stops_early(early),
        thread(threads <= 32 ? threadIdx.x & (threads - 1) : threadIdx.x),
        member(thread & (group_size - 1)),
        group(unsigned(thread) / group_size),
        group_count(threads / group_size),
        warp_mask(mask_of(smaller(threads, 32))),
        group_mask(mask_of(group_size)) {}

  // With strides of 4 modulo 8, rows are aligned, and eight of them start in different banks.
  static TS_INLINE int stride_for(int length) { return length ? (length + 3) / 8 * 8 + 4 : 0; }

  template <int N>
  static TS_INLINE void read_packs(Real (&row)[N], const Real& first) {
    const Run<Real, N> run = reinterpret_cast<const Run<Real, N>&>(first);
    TS_UNROLL
    for (int c = 0; c < N; ++c) row[c] = run.at[c];
  }
  template <int N>
  static TS_INLINE void write_packs(const Real (&row)[N], Real& first) {
    Run<Real, N> run;
    TS_UNROLL
    for (int c = 0; c < N; ++c) run.at[c] = row[c];
    reinterpret_cast<Run<Real, N>&>(first) = run;
  }

  // Of the aligned run of threads that this one is in.
  static TS_INLINE unsigned mask_of(int size) {
    return 0xffffffffu >> (32 - size) << (threadIdx.x & (32 - size));
  }

  // The teams of a launch are numbered, and take items in turn.
  TS_INLINE int place_in_block() const { return threadIdx.x / threads; }
  TS_INLINE Index number() const {
    return Index(blockIdx.x) * (blockDim.x / threads) + place_in_block();
  }
  TS_INLINE Index team_count() const { return Index(gridDim.x) * (blockDim.x / threads); }

  // This team's `entries` of global memory if `is_global`, and else of shared memory.
  TS_INLINE Real* workspace(bool is_global, void* global, Index entries) const {
    if (is_global) return static_cast<Real*>(global) + number() * entries;
    return reinterpret_cast<Real*>(ts_shared) + kMostWarps + place_in_block() * int(entries);
  }

  TS_INLINE void wait() const {
    if (threads <= 32) return __syncwarp(warp_mask);
    __syncthreads();
  }
  TS_INLINE bool leads() const { return member == 0; }
  static constexpr bool declines_doubt = false;
  TS_INLINE bool is_stopped() const { return false; }
  TS_INLINE bool postpones(bool) const { return false; }
  TS_INLINE void prefetch(const Real&) const {}

  template <class F>
  TS_INLINE void spread(int count, F f) const {
    TS_FOR (int i = thread; i < count; i += threads) f(i);
    wait();
  }

  template <class F>
  TS_INLINE void groups(int count, F f) const {
    TS_FOR (int i = group; i < count; i += group_count) f(i);
    wait();
  }

  template <class F>
  TS_INLINE void along(int length, F f) const {
    TS_FOR (int j = member; j < length; j += group_size) f(j);
  }

  template <class F>
  TS_INLINE void along_runs(int length, F f) const {
    TS_FOR (int j = 4 * member; j + 4 <= length; j += 4 * group_size) f(j, Count<4>{});
    TS_FOR (int j = (length & ~3) + member; j < length; j += group_size) f(j, Count<1>{});
  }

  // A thread's share of a row of a chunk, whose padding is zero. Members take runs of 4 by turns.
  struct Line {
    Real entries[kMostHeld / 4][4];
    Real* home;
    int runs, spacing;

    TS_INLINE Real& operator[](int slot) { return entries[slot / 4][slot % 4]; }

    template <bool inwards>
    TS_INLINE void move() {
      TS_UNROLL
      for (int r = 0; r < kMostHeld / 4; ++r) {
        if (r < runs)
          inwards ? read_packs(entries[r], home[r * spacing])
                  : write_packs(entries[r], home[r * spacing]);
      }
    }
    TS_INLINE void write_back() { move<false>(); }
  };

  TS_INLINE Line line(Matrix<BlockTeam> A, int i) const {
    Line held_line{{}, &A(i, 4 * member), held / 4, 4 * group_size};
    held_line.template move<true>();
    return held_line;
  }

  template <class F>
  TS_INLINE void slots(int, F f) const {
    TS_UNROLL
    for (int slot = 0; slot < kMostHeld; ++slot) {
      // The others hold zeros. Where `held` is not known, that is quicker than asking.
      if (build == kCompact || slot < held) f(slot);
    }
  }

  template <class F>
  TS_INLINE void strips(int length, F f) const {
    spread(length, f);
  }

  template <class F>
  TS_INLINE void shared_groups(int count, Index, F f) const {
    groups(count, f);
  }

  template <class F>
  TS_INLINE void shared_strips(int length, Index, F f) const {
    spread(length, f);
  }

  template <class F>
  TS_INLINE void shared_ranges(int count, int, Index, F f) const {
    if (count > 0) f(0, count);
  }

  template <class F>
  TS_INLINE void entries(int rows, int length, F f) const {
    if constexpr (build == kTiled) {
      TS_FOR (Cursor at(thread, threads, length); at.row < rows; at.advance()) f(at.row, at.column);
      wait();
    } else if constexpr (build == kUnrolled) {
      // Shapes are mostly known here, and so is the number of turns.
      const int run = smaller(threads, 32);
      TS_FOR (int j = thread & (run - 1); j < length; j += run) {
        TS_INNER_FOR (int i = unsigned(thread) / run; i < rows; i += threads / run) f(i, j);
      }
      wait();
    } else {
      groups(rows, [&](int i) { along(length, [&](int j) { f(i, j); }); });
    }
  }

  template <class F>
  TS_INLINE void interleaved(int rows, int length, F f) const {
    entries(rows, length, [&](int i, int j) { f(i, j, 0); });
  }

  template <class F>
  TS_INLINE void tiles(int rows, int length, F f) const {
    if constexpr (build == kTiled) {
      const int bands = rows / 4;
      entries(bands + rows % 4, (length + 3) / 4, [&](int i, int j) {
        i < bands ? f(4 * i, 4 * j, Count<4>{}, Count<4>{})
                  : f(3 * bands + i, 4 * j, Count<1>{}, Count<4>{});
      });
    } else {
      entries(rows, length, [&](int i, int j) { f(i, j, Count<1>{}, Count<1>{}); });
    }
  }

  // Also orders the group's earlier reads before its leader's later writes; shuffles alone do not.
  template <int N>
  TS_INLINE void group_sums(const Real (&parts)[N], Real (&sums)[N]) const {
    TS_UNROLL
    for (int c = 0; c < N; ++c) sums[c] = across(group_mask, group_size, parts[c], Sum{});
    if (group_size > 1) __syncwarp(group_mask);
  }

  template <int N, int count>
  TS_INLINE void add_group_sums(const Real (&parts)[count], Matrix<BlockTeam> C) const {
    Real sums[count];
    group_sums(parts, sums);
    TS_UNROLL
    for (int t = 0; t < count; ++t) {
      if (leads()) C(t / N, t % N) += sums[t];
    }
  }

  TS_INLINE Real group_max(Real part) const { return across(group_mask, group_size, part, Max{}); }
  TS_INLINE Real team_sum(Real part) const { return across_team(part, Sum{}); }
  TS_INLINE Real team_max(Real part) const { return across_team(part, Max{}); }

  // The rest of each row becomes zero.
  template <class Stored>
  TS_INLINE void load(Matrix<BlockTeam> to, View<Stored> from, int count, int length) const {
    if (length % 4 || length < held * group_size) {
      TS_FOR (int j = group; j < count; j += group_count)
        along(to.stride - length, [&](int i) { to(j, length + i) = 0; });
    }
    if constexpr (sizeof(Stored) == sizeof(Real)) {
      if (imaginary) return move_complex<true>(from, to, count, length);
    }
    read_matrix<build == kTiled ? 16 : 4>(
        Walk(from, to.transposed(), length, count, thread, threads), threads);
    wait();
  }

  template <class Stored, class F>
  TS_INLINE void store(View<Stored> to, Matrix<BlockTeam> from, int count, int length,
                       F finish) const {
    if constexpr (sizeof(Stored) == sizeof(Real)) {
      if (imaginary) {
        entries(count, length, [&](int j, int i) { from(j, i) = finish(from(j, i)); });
        return move_complex<false>(to, from, count, length);
      }
    }
    Walk walk(to, from.transposed(), length, count, thread, threads);
    const auto write = [&](auto dense) {
      TS_FOR (; walk.left > 0; walk.template advance<decltype(dense)::value>(threads))
        *walk.outside = Stored(finish(*walk.inside));
    };
    build != kCompact&& walk.is_dense(threads) ? write(Count<true>{}) : write(Count<false>{});
    wait();
  }

 private:
  template <bool inwards>
  TS_INLINE void move_complex(View<Real> given, Matrix<BlockTeam> form, int count,
                              int length) const {
    const RealFormOf<Real> matrix(given, form.transposed(), inwards ? imaginary : -imaginary);
    const bool by_rows = given.column == 2;
    TS_FOR (Cursor at(thread, threads, (by_rows ? count : length) / 2);
            2 * at.row < (by_rows ? length : count); at.advance()) {
      matrix.template move<inwards>(by_rows ? at.row : at.column, by_rows ? at.column : at.row);
    }
    wait();
  }

  struct Sum {
    TS_INLINE Real operator()(Real a, Real b) const { return a + b; }
  };
  struct Max {
    TS_INLINE Real operator()(Real a, Real b) const { return larger(a, b); }
  };

  // A butterfly leaves the same bits in every thread, so branches on its result are uniform.
  template <class Join>
  static TS_INLINE Real across(unsigned mask, int size, Real x, Join join) {
#pragma unroll(build == kCompact ? 1 : 5)
    for (int step = size / 2; step > 0; step /= 2) x = join(x, __shfl_xor_sync(mask, x, step));
    return x;
  }

  template <class Join>
  TS_INLINE Real across_team(Real x, Join join) const {
    x = across(warp_mask, smaller(threads, 32), x, join);
    if (threads <= 32) return x;
    Real* const partials = reinterpret_cast<Real*>(ts_shared);
    if (thread % 32 == 0) partials[thread / 32] = x;
    wait();
    x = partials[0];
    TS_INNER_FOR (int warp = 1; warp < threads / 32; ++warp) x = join(x, partials[warp]);
    wait();
    return x;
  }
};

}  // namespace
}  // namespace ts
