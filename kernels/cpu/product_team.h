// The team of the kernels whose work is matrix products: larger tiles, and widening of the entries.
#pragma once

#include "../dense/products.h"
#include "vector_team.h"

namespace ts {
namespace {

template <class Real>
struct ProductTeam : VectorTeam<Real> {
  using Pack = Vector<Real>;
  using Workspace = Matrix<ProductTeam>;
  static constexpr int lanes = kLanes<Real>;

  template <class F>
  TS_INLINE void shared_ranges(int count, int grain, Index work, F f) const {
    this->shared_groups((count + grain - 1) / grain, work * grain, [&](int range) {
      f(range * grain, smaller(grain, count - range * grain));
    });
  }

  // A strip of the right factor stays in the L1 cache while the rows pass.
  template <class F>
  TS_INLINE void tiles(int rows, int length, F f) const {
    const auto strip = [&](int j, auto packs) {
      constexpr int height = decltype(packs)::value == 1 ? 8 : 4;
      int i = 0;
      for (; i + height <= rows; i += height) f(i, j, Count<height>{}, packs);
      for (; i < rows; ++i) f(i, j, Count<1>{}, packs);
    };
    int j = 0;
    if constexpr (kVectorBytes == 64) {
      for (; j + 3 * lanes < length; j += 4 * lanes) strip(j, Count<4>{});
    }
    for (; j + lanes < length; j += 2 * lanes) strip(j, Count<2>{});
    if (j < length) strip(j, Count<1>{});
  }

  template <int N, int count>
  TS_INLINE void add_group_sums(const Pack (&parts)[count], Workspace C) const {
    using Row = Vector<Real, N * sizeof(Real)>;
    Real sums[count];
    this->group_sums(parts, sums);
    TS_UNROLL
    for (int i = 0; i < count / N; ++i) {
      Row old, added;
      __builtin_memcpy(&old, &C(i, 0), sizeof old),
          __builtin_memcpy(&added, sums + i * N, sizeof old);
      old += added;
      __builtin_memcpy(&C(i, 0), &old, sizeof old);
    }
  }

  // These convert between the precision of the view and that of the workspace.
  template <class Stored>
  TS_FLATTEN void load(Workspace to, View<Stored> from, int count, int length) const {
    using Block = Vector<Stored>;
    if (length % lanes)
      this->spread(count, [&](int j) { to.pack(j, length / lanes * lanes) = Pack{}; });
    const auto by_entry = [&](int i, int j) { to(j, i) = from(i, j); };
    in_blocks<Stored>(count, length, by_entry, [=](Index i) {
      const Stored* start = &from(i, 0);
      const auto put = [=](Index j, Block x) {
        convert<Real, Stored>(to.data + j * to.stride + i, &x);
      };
      if (from.row != 1) {
        return Transposer<Stored>::template gather<true>(
            [=](int lane) { return start + lane * from.row; }, from.column, count, put);
      }
      for (Index j = 0; j < count; ++j)
        convert<Real, Stored>(to.data + j * to.stride + i, start + j * from.column);
    });
  }

  template <class Stored>
  TS_FLATTEN void store(View<Stored> to, Workspace from, int count, int length, Unchanged) const {
    using Block = Vector<Stored>;
    const auto by_entry = [&](int i, int j) { to(i, j) = Stored(from(j, i)); };
    in_blocks<Stored>(count, length, by_entry, [=](Index i) {
      const auto get = [=](Index j) {
        Block x;
        convert<Stored, Real>(&x, from.data + j * from.stride + i);
        return x;
      };
      Stored* start = &to(i, 0);
      if (to.row != 1) {
        return Transposer<Stored>::scatter([=](int lane) { return start + lane * to.row; },
                                           to.column, count, get);
      }
      for (Index j = 0; j < count; ++j)
        convert<Stored, Real>(start + j * to.column, from.data + j * from.stride + i);
    });
  }

 private:
  // Blocks have as many rows as a vector has stored entries. The last overlaps the one before.
  template <class Stored, class ByEntry, class ByBlock>
  static TS_INLINE void in_blocks(int count, int length, ByEntry by_entry, ByBlock by_block) {
    constexpr int rows = kLanes<Stored>;
    for (int i = 0; i < length && length >= rows; i += rows) by_block(smaller(i, length - rows));
    for (int i = 0; i < length && length < rows; ++i) {
      for (int j = 0; j < count; ++j) by_entry(i, j);
    }
  }

  // Moves as many entries as a vector of the narrower type has. Neither address need be aligned.
  template <class To, class From>
  static TS_INLINE void convert(void* to, const void* from) {
    TS_UNROLL
    for (int part = 0; part < (sizeof(To) == sizeof(From) ? 1 : 2); ++part) {
      Vector<From, lanes * sizeof(From)> given;
      __builtin_memcpy(&given, static_cast<const From*>(from) + part * lanes, sizeof given);
      const auto result = converted<Vector<To, lanes * sizeof(To)>>(given);
      __builtin_memcpy(static_cast<To*>(to) + part * lanes, &result, sizeof result);
    }
  }
};

}  // namespace
}  // namespace ts
