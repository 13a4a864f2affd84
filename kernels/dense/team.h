// A team is whatever works on one item: a CUDA thread, a SIMD lane, a whole SIMD unit, a CUDA
// block.
//
// The arithmetic is written once against the loops below. A `Value` is one entry; a `Pack` is
// `width` adjacent entries of a row. A team of several threads is divided into groups. It shares
// out each loop and waits at the end of it, while code outside the loops runs on every thread
// and must not write to the workspace.
#pragma once

#include "item.h"

#ifdef TS_GUARD_WORKSPACE
#include <sanitizer/asan_interface.h>
#endif

namespace ts {
namespace {

constexpr int kUnbounded = 1 << 20;

// Row-major workspace. Rows are padded with zeros to a whole number of packs.
template <class Team>
struct Matrix {
  using Value = typename Team::Value;
  using Pack = typename Team::Pack;
  Value* data;
  int stride;

  TS_INLINE Value& operator()(int i, int j) const { return data[Index(i) * stride + j]; }
  TS_INLINE Value& operator[](int j) const { return data[j]; }
  TS_INLINE Pack& pack(int i, int j) const { return reinterpret_cast<Pack&>((*this)(i, j)); }
  // The block that starts at (i, j). It has packs only if j is at the start of one.
  TS_INLINE Matrix from(int i, int j = 0) const { return {&(*this)(i, j), stride}; }
  TS_INLINE View<Value> view() const { return {data, stride, 1}; }
  TS_INLINE View<Value> transposed() const { return {data, 1, stride}; }
};

// Hands out workspace. Without memory, it only counts.
template <class Team>
struct Arena {
  typename Team::Value* memory;
  Index used;

  TS_INLINE Matrix<Team> take(int rows, int columns) {
    const int stride = Team::stride_for(columns);
    const Matrix<Team> matrix{memory ? memory + used : nullptr, stride};
    used += Index(rows) * stride;
#ifdef TS_GUARD_WORKSPACE
    // ASan sees one allocation, so it needs a poisoned gap to notice overruns between matrices.
    if (memory) __asan_poison_memory_region(memory + used, Team::width * sizeof *memory);
    used += Team::width;
#endif
    return matrix;
  }
};

// A row of a chunk that is worked on where it lies. Other teams hold theirs in registers.
template <class Value, class Pack>
struct LineInPlace {
  Value* data;

  TS_INLINE Pack& operator[](int slot) const { return reinterpret_cast<Pack&>(data[slot]); }
  TS_INLINE void write_back() const {}
};

// The loops of a team that is a single thread.
template <class ValueType, class PackType>
struct SerialLoops {
  using Value = ValueType;
  using Pack = PackType;
  static constexpr int width = sizeof(Pack) / sizeof(Value);
  // Whether there is memory for the short cut of gram_schmidt.h.
  static constexpr bool has_room = true;
  // Whether there are about as many groups as a matrix has columns.
  static constexpr bool has_many_groups = false;
  // Whether the driver takes back every item that the first bound does not clear. Such a CUDA
  // kernel needs far less code, registers and shared memory.
  static constexpr bool stops_early = false;
  // Whether it takes back an item whose noise only a more careful route can tell from its signal.
  static constexpr bool declines_doubt = false;
  // Whether it takes back an item that needs an SVD.
  bool declines_svd = false;

  // f(i) for each i < count, by one thread each.
  template <class F>
  TS_INLINE void spread(int count, F f) const {
    TS_FOR (int i = 0; i < count; ++i) f(i);
  }

  // f(i) for each i < count, by one group each.
  template <class F>
  TS_INLINE void groups(int count, F f) const {
    spread(count, f);
  }

  // As `groups`, for steps of `work` multiply-adds each, with which other threads might help.
  template <class F>
  TS_INLINE void shared_groups(int count, Index, F f) const {
    spread(count, f);
  }

  // As `strips`, likewise.
  template <class F>
  TS_INLINE void shared_strips(int length, Index, F f) const {
    along(length, f);
  }

  // f(first, length) for ranges that cover [0, count), likewise. Each starts at a multiple of
  // `grain`, and costs `work` multiply-adds for each unit of its length.
  template <class F>
  TS_INLINE void shared_ranges(int count, int, Index, F f) const {
    f(0, count);
  }

  // Inside `groups`: f(j) for each pack of a row. A pack always goes to the same thread.
  template <class F>
  TS_INLINE void along(int length, F f) const {
    TS_FOR (int j = 0; j < length; j += width) f(j);
  }

  // The same as f(j, packs), for runs of packs that `read_packs` moves at once.
  template <class F>
  TS_INLINE void along_runs(int length, F f) const {
    along(length, [&](int j) { f(j, Count<1>{}); });
  }

  // Inside `groups`: row i of a chunk, and f(slot) for each pack of such lines.
  using Line = LineInPlace<Value, Pack>;
  template <class Workspace>
  TS_INLINE Line line(Workspace A, int i) const {
    return {&A(i, 0)};
  }
  template <class F>
  TS_INLINE void slots(int length, F f) const {
    along(length, f);
  }

  // These move a row of a tile, from its first entry on.
  template <int N>
  static TS_INLINE void read_packs(Pack (&row)[N], const Value& first) {
    TS_UNROLL
    for (int c = 0; c < N; ++c) row[c] = reinterpret_cast<const Pack*>(&first)[c];
  }
  template <int N>
  static TS_INLINE void write_packs(const Pack (&row)[N], Value& first) {
    TS_UNROLL
    for (int c = 0; c < N; ++c) reinterpret_cast<Pack*>(&first)[c] = row[c];
  }

  // f(j) for each pack of a row, by one thread each.
  template <class F>
  TS_INLINE void strips(int length, F f) const {
    along(length, f);
  }

  // f(i, j) for each pack of a matrix, by one thread each.
  template <class F>
  TS_INLINE void entries(int rows, int length, F f) const {
    TS_FOR (int i = 0; i < rows; ++i) {
      TS_FOR (int j = 0; j < length; j += width) f(i, j);
    }
  }

  // The same as f(i, j, way), unrolled. Sums kept apart by way < ways do not wait for each other.
  static constexpr int ways = 4;
  template <class F>
  TS_INLINE void interleaved(int rows, int length, F f) const {
    TS_FOR (int band = 0; band < rows / ways; ++band) {
      TS_FOR (int j = 0; j < length; j += width) {
        TS_UNROLL
        for (int way = 0; way < ways; ++way) f(band * ways + way, j, way);
      }
    }
    TS_FOR (int i = rows / ways * ways; i < rows; ++i) {
      TS_FOR (int j = 0; j < length; j += width) f(i, j, 0);
    }
  }

  // f(i, j, rows, packs) for register tiles that cover a matrix.
  template <class F>
  TS_INLINE void tiles(int rows, int length, F f) const {
    const auto band = [&](int i, auto height) {
      const int pairs = (length + width - 1) / (2 * width);
      TS_FOR (int pair = 0; pair < pairs; ++pair) f(i, 2 * width * pair, height, Count<2>{});
      if (2 * width * pairs < length) f(i, 2 * width * pairs, height, Count<1>{});
    };
    TS_FOR (int i = 0; i < rows / 4; ++i) band(4 * i, Count<4>{});
    TS_FOR (int i = rows / 4 * 4; i < rows; ++i) band(i, Count<1>{});
  }

  // Whether this thread writes for its group.
  TS_INLINE bool leads() const { return true; }
  // Waits for the team, between reading the workspace outside a loop and overwriting it.
  TS_INLINE void wait() const {}
  // Announces that an entry will soon be updated.
  TS_INLINE void prefetch(const Value&) const {}
  // Whether the user has interrupted the call, whose results will then be thrown away.
  TS_INLINE bool is_stopped() const { return false; }
  // Whether the driver takes these lanes back, to run them later with others of their kind.
  TS_INLINE bool postpones(MaskOf<Value>) const { return false; }
};

// One thread whose entries are a lane type: several matrices per SIMD vector, or one CUDA thread.
template <class T>
struct SoloTeam : SerialLoops<T, T> {
  // Whether it has one item, so that it may branch on values; and whether the rows may arrive in
  // several chunks.
  static constexpr bool has_one_item = false, streams = false;
  // How many vectors take a reflection together, and how many form a panel and a block of the QR.
  static constexpr int tile = 4, panel = 4, block = kUnbounded;

  static TS_INLINE int stride_for(int length) { return length; }

  // Sums and maxima over a group, then over the team. Every thread gets the result.
  template <int N>
  TS_INLINE void group_sums(const T (&parts)[N], T (&sums)[N]) const {
    TS_UNROLL
    for (int c = 0; c < N; ++c) sums[c] = parts[c];
  }
  TS_INLINE T group_max(T part) const { return part; }
  TS_INLINE T team_sum(T part) const { return part; }
  TS_INLINE T team_max(T part) const { return part; }

  // Adds the sums of a tile with rows of N to the corner of C.
  template <int N, int count, class Workspace>
  TS_INLINE void add_group_sums(const T (&parts)[count], Workspace C) const {
    TS_UNROLL
    for (int t = 0; t < count; ++t) C(t / N, t % N) += parts[t];
  }

  // Row j of `to` becomes column j of `from`, for `count` columns of `length` entries.
  template <class Workspace, class Stored>
  TS_INLINE void load(Workspace to, View<Stored> from, int count, int length) const {
    this->interleaved(count, length,
                      [&](int j, int i, int) { to(j, i) = converted<T>(from(i, j)); });
  }

  // The reverse, with each entry passed through `finish`.
  template <class Workspace, class Stored, class F>
  TS_INLINE void store(View<Stored> to, Workspace from, int count, int length, F finish) const {
    this->interleaved(count, length,
                      [&](int j, int i, int) { to(i, j) = converted<Stored>(finish(from(j, i))); });
  }
};

}  // namespace
}  // namespace ts
