// The team of the kernels whose work is matrix products: larger tiles, and widening of the entries.
#pragma once

#include "../dense/products.h"
#include "vector_team.h"

namespace ts {
namespace {

template <class Real>
struct ProductTeam : VectorTeam<Real> {
  using Base = VectorTeam<Real>;
  using Pack = Vector<Real>;
  using Workspace = Matrix<ProductTeam>;
  static constexpr int lanes = kLanes<Real>;

  // f(first, length) for ranges that cover [0, count), which other threads might help with. Each
  // starts at a multiple of `grain`, and costs `work` multiply-adds for each unit of its length.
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

  void load(Workspace to, View<Real> from, int count, int length) const {
    Base::load({to.data, to.stride}, from, count, length);
  }

  // Finishing is not needed here, and would cost a pass.
  void store(View<Real> to, Workspace from, int count, int length, Unchanged) const {
    Base::write(to, {from.data, from.stride}, count, length);
  }

  // Entries in single precision are transposed as they are, a block at a time, and then widened.
  template <class Narrow>
  void load(Workspace to, View<Narrow> from, int count, int length) const {
    in_blocks(to, count, length, [&](auto staged, int i, int j, int columns, auto halves) {
      if (from.row == 1)
        return halves([&](Pack& pack, int c, int e) { pack = widen(&from(i + e, j + c)); });
      const auto run = [&](int lane) { return &from(i + lane, j); };
      Transposer<Narrow>::gather(staged, 1, run, from.column, columns);
      halves([&](Pack& pack, int c, int e) {
        pack = widen(reinterpret_cast<Narrow*>(staged + c) + e);
      });
    });
    const int whole = length / kRowsAtOnce * kRowsAtOnce;
    this->entries(count, length - whole, [&](int j, int i) { to.pack(j, whole + i) = Pack{}; });
    for (int i = whole; i < length; ++i) {
      for (int j = 0; j < count; ++j) to(j, i) = from(i, j);
    }
  }

  template <class Narrow>
  void store(View<Narrow> to, Workspace from, int count, int length, Unchanged) const {
    in_blocks(from, count, length, [&](auto staged, int i, int j, int columns, auto halves) {
      if (to.row == 1)
        return halves([&](Pack& pack, int c, int e) { narrow(&to(i + e, j + c), pack); });
      halves([&](Pack& pack, int c, int e) {
        narrow(reinterpret_cast<Narrow*>(staged + c) + e, pack);
      });
      const auto run = [&](int lane) { return &to(i + lane, j); };
      Transposer<Narrow>::scatter(staged, 1, run, to.column, columns);
    });
    for (int i = length / kRowsAtOnce * kRowsAtOnce; i < length; ++i) {
      for (int j = 0; j < count; ++j) to(i, j) = Narrow(from(j, i));
    }
  }

 private:
  static constexpr int kRowsAtOnce = kLanes<float>, kColumnsAtOnce = 64;
  using Half = Vector<float, kVectorBytes / 2>;

  static TS_INLINE Pack widen(const float* from) {
    Half half;
    __builtin_memcpy(&half, from, sizeof half);
    // GCC 12 would convert in two parts.
#if defined(__AVX512F__)
    return _mm512_maskz_cvtps_pd(0xff, half);
#elif defined(__AVX2__)
    return _mm256_cvtps_pd(half);
#else
    return __builtin_convertvector(half, Pack);
#endif
  }

  static TS_INLINE void narrow(float* to, Pack pack) {
    const Half half = __builtin_convertvector(pack, Half);
    __builtin_memcpy(to, &half, sizeof half);
  }

  // f(staged, i, j, columns, halves) for each whole block of a view, from (i, j). halves(g) calls
  // g(pack, c, e) for the block's packs in the workspace, which start at its entry (e, c).
  template <class F>
  TS_INLINE void in_blocks(Workspace A, int count, int length, F f) const {
    Vector<float> staged[kColumnsAtOnce];
    for (int j = 0; j < count; j += kColumnsAtOnce) {
      const int columns = smaller(kColumnsAtOnce, count - j);
      for (int i = 0; i + kRowsAtOnce <= length; i += kRowsAtOnce) {
        f(staged, i, j, columns, [&](auto g) {
          for (int c = 0; c < columns; ++c)
            g(A.pack(j + c, i), c, 0), g(A.pack(j + c, i + lanes), c, lanes);
        });
      }
    }
  }
};

}  // namespace
}  // namespace ts
