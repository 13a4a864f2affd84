// One matrix at a time, with SIMD vectors laid along the rows of the workspace. Other threads may
// help with the long loops, which changes no bit of the result.
#pragma once

#include "../dense/team.h"
#include "threads.h"
#include "transpose.h"
#include "watch.h"

namespace ts {
namespace {

template <class Real>
struct VectorTeam : SerialLoops<Real, Vector<Real>> {
  using Pack = Vector<Real>;
  using Workspace = Matrix<VectorTeam>;
  static constexpr int lanes = kLanes<Real>;
  static constexpr bool has_one_item = true, streams = true;
  static constexpr int tile = kVectorBytes == 64 ? 8 : 4, panel = tile, block = 32;

  static constexpr bool declines_doubt = true;

  int threads = 1;
  Watch* watch = nullptr;
  // With fewer tiny entries on its diagonal, a pending triangle is declined at once.
  int least_to_pivot = 0;

  bool is_stopped() const { return watch && watch->is_stopped(); }

  TS_INLINE void prefetch(const Real& entry) const { __builtin_prefetch(&entry, 1); }

  template <class F>
  TS_INLINE void shared_groups(int count, Index work, F f) const {
    if (threads < 2 || count < 2 || count * work < kWorkToShare) return this->spread(count, f);
    // Neighbouring steps may write to one cache line, so they go to one thread.
    const Index piece = larger(Index(64 / (tile * sizeof(Real))), kWorkToShare / 4 / work);
    in_ranges(threads, count, piece, [&](Index index) { f(int(index)); });
  }

  template <class F>
  TS_INLINE void shared_strips(int length, Index work, F f) const {
    shared_groups((length + lanes - 1) / lanes, work, [&](int strip) { f(strip * lanes); });
  }

  // Even chunks, short enough for a tile of columns to stay in the L1 cache.
  static int chunk_for(Index rows, Index grain = lanes) {
    constexpr Index longest = 2048 / sizeof(Real);
    const Index count = (rows + longest - 1) / longest;
    return int(((rows + count - 1) / count + grain - 1) / grain * grain);
  }

  // Rows a power of two apart would compete for the same cache sets.
  static TS_INLINE int stride_for(int length) {
    const int padded = (length + lanes - 1) / lanes * lanes;
    return padded > 0 && padded * sizeof(Real) % 256 == 0 ? padded + 64 / sizeof(Real) : padded;
  }

  template <int N>
  TS_INLINE void group_sums(const Pack (&parts)[N], Real (&sums)[N]) const {
    fold<N, lanes>(parts, sums, N, [](Pack a, Pack b) { return a + b; });
  }

  TS_INLINE Real group_max(Pack part) const {
    Real largest;
    fold<1, lanes>(&part, &largest, 1, [](Pack a, Pack b) { return larger(a, b); });
    return largest;
  }

  TS_INLINE Real team_sum(Pack part) const {
    Real sums[1];
    group_sums({part}, sums);
    return sums[0];
  }

  TS_INLINE Real team_max(Pack part) const { return group_max(part); }

  void load(Workspace to, View<Real> from, int count, int length) const {
    const int whole = length / lanes * lanes;
    if (from.row == 1) {
      this->entries(count, whole, [&](int j, int i) {
        __builtin_memcpy(&to.pack(j, i), &from(i, j), sizeof(Pack));
      });
    } else {
      for (int i = 0; i < whole; i += lanes) {
        const auto run = [&](int lane) { return &from(i + lane, 0); };
        Transposer<Real>::gather(&to.pack(0, i), to.stride / lanes, run, from.column, count);
      }
    }
    for (int j = 0; j < count && whole < length; ++j) {
      to.pack(j, whole) = Pack{};
      for (int i = whole; i < length; ++i) to(j, i) = from(i, j);
    }
  }

  // Leaves `from` finished too.
  template <class F>
  void store(View<Real> to, Workspace from, int count, int length, F finish) const {
    this->interleaved(count, length,
                      [&](int j, int i, int) { from.pack(j, i) = finish(from.pack(j, i)); });
    write(to, from, count, length);
  }

 private:
  static constexpr Index kWorkToShare = 1 << 17;

  void write(View<Real> to, Workspace from, int count, int length) const {
    const int whole = length / lanes * lanes;
    if (to.row == 1) {
      this->entries(count, whole, [&](int j, int i) {
        __builtin_memcpy(&to(i, j), &from.pack(j, i), sizeof(Pack));
      });
    } else {
      for (int i = 0; i < whole; i += lanes) {
        const auto run = [&](int lane) { return &to(i + lane, 0); };
        Transposer<Real>::scatter(&from.pack(0, i), from.stride / lanes, run, to.column, count);
      }
    }
    for (int j = 0; j < count && whole < length; ++j) {
      for (int i = whole; i < length; ++i) to(i, j) = from(j, i);
    }
  }
};

}  // namespace
}  // namespace ts
