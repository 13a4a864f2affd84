// A thread block on one matrix. Its groups are aligned runs of 4 to 32 threads of a warp.
// dense/team.h says what each loop means.
#pragma once

#include "../dense/team.h"

namespace ts {
namespace {

template <class Real>
struct BlockTeam {
  using Value = Real;
  using Pack = Real;
  static constexpr int width = 1, ways = 1, tile = 1, panel = kUnbounded, block = kUnbounded;
  static constexpr bool streams = true, has_room = false;
  static constexpr int kMostWarps = 8;

  int thread, threads, group_size;
  int member, group, group_count;
  unsigned group_mask;
  Real* partials;  // one per warp, in shared memory

  TS_INLINE BlockTeam(int size, Real* shared)
      : thread(threadIdx.x),
        threads(blockDim.x),
        group_size(size),
        member(thread & (size - 1)),
        group(thread / size),
        group_count(threads / size),
        group_mask(0xffffffffu >> (32 - size) << ((thread - member) & 31)),
        partials(shared) {}

  // With strides of 4 modulo 8, the eight smallest groups of a warp use different banks.
  static TS_INLINE int stride_for(int length) { return length ? (length + 3) / 8 * 8 + 4 : 0; }

  TS_INLINE void wait() const { __syncthreads(); }
  TS_INLINE bool leads() const { return member == 0; }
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
    groups(rows, [&](int i) { along(length, [&](int j) { f(i, j); }); });
  }

  template <class F>
  TS_INLINE void interleaved(int rows, int length, F f) const {
    entries(rows, length, [&](int i, int j) { f(i, j, 0); });
  }

  template <class F>
  TS_INLINE void tiles(int rows, int length, F f) const {
    entries(rows, length, [&](int i, int j) { f(i, j, Count<1>{}, Count<1>{}); });
  }

  // Also orders the group's earlier reads before its leader's later writes; shuffles alone do not.
  template <int N>
  TS_INLINE void group_sums(const Real (&parts)[N], Real (&sums)[N]) const {
    TS_UNROLL
    for (int c = 0; c < N; ++c) sums[c] = across(group_mask, group_size, parts[c], Sum{});
    __syncwarp(group_mask);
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
  TS_INLINE Real team_sum(Real part) const { return across_block(part, Sum{}); }
  TS_INLINE Real team_max(Real part) const { return across_block(part, Max{}); }

  template <class Stored>
  TS_INLINE void load(Matrix<BlockTeam> to, View<Stored> from, int count, int length) const {
    coalesced(from, count, length, [&](int j, int i) { to(j, i) = from(i, j); });
  }

  template <class Stored, class F>
  TS_INLINE void store(View<Stored> to, Matrix<BlockTeam> from, int count, int length,
                       F finish) const {
    coalesced(to, count, length, [&](int j, int i) { to(i, j) = Stored(finish(from(j, i))); });
  }

 private:
  struct Sum {
    TS_INLINE Real operator()(Real a, Real b) const { return a + b; }
  };
  struct Max {
    TS_INLINE Real operator()(Real a, Real b) const { return larger(a, b); }
  };

  // A butterfly leaves the same bits in every thread, so branches on its result are uniform.
  template <class Join>
  static TS_INLINE Real across(unsigned mask, int size, Real x, Join join) {
    TS_FOR (int step = size / 2; step > 0; step /= 2) x = join(x, __shfl_xor_sync(mask, x, step));
    return x;
  }

  template <class Join>
  TS_INLINE Real across_block(Real x, Join join) const {
    x = across(0xffffffffu, 32, x, join);
    if (thread % 32 == 0) partials[thread / 32] = x;
    wait();
    x = partials[0];
    TS_FOR (int warp = 1; warp < threads / 32; ++warp) x = join(x, partials[warp]);
    wait();
    return x;
  }

  // Neighbouring threads take neighbouring addresses of the view.
  template <class Stored, class F>
  TS_INLINE void coalesced(View<Stored> view, int count, int length, F f) const {
    const bool by_rows = view.column == 1;
    const unsigned run = by_rows ? count : length;
    spread(count * length, [&](unsigned e) {
      const int outer = e / run, inner = e % run;
      f(by_rows ? inner : outer, by_rows ? outer : inner);
    });
  }
};

}  // namespace
}  // namespace ts
