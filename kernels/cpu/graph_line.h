// One number for each right-hand side of a panel.
#pragma once

#include "simd.h"

namespace ts {
namespace {

// It is a whole cache line wide with any instruction set, as the solves wait for memory.
template <class Real>
struct Line {
  using Part = Vector<Real>;
  using Bits = typename Lane<Part>::Bits;
  static constexpr int parts = 64 / kVectorBytes, width = kLanes<Real>, lanes = parts * width;
  Part part[parts];

  template <class F>
  static TS_INLINE Line of(F f) {
    Line line;
    TS_UNROLL
    for (int k = 0; k < parts; ++k) line.part[k] = f(k);
    return line;
  }

#define TS_ENTRYWISE(op)                                            \
  friend TS_INLINE Line operator op(const Line& a, const Line& b) { \
    return of([&](int k) { return a.part[k] op b.part[k]; });       \
  }
  TS_ENTRYWISE(+)
  TS_ENTRYWISE(-)
  TS_ENTRYWISE(*)

  friend TS_INLINE Line operator*(const Line& a, Real b) {
    return of([&](int k) { return a.part[k] * b; });
  }
  friend TS_INLINE Line operator*(Real a, const Line& b) { return b * a; }
  TS_INLINE Line& operator+=(const Line& b) { return *this = *this + b; }
  TS_INLINE Line& operator-=(const Line& b) { return *this = *this - b; }

  TS_INLINE Real at(int lane) const { return part[lane / width][lane % width]; }

  // The first `used` lanes are f(lane), and the others zero.
  template <class F>
  static TS_INLINE Line filled(Index used, F f) {
    Line line{};
    for (int lane = 0; lane < lanes && lane < used; ++lane)
      line.part[lane / width][lane % width] = f(lane);
    return line;
  }

  // -1 where a bit is set, and 1 elsewhere.
  static TS_INLINE Line signs(unsigned bits) {
    Bits numbers{};
    TS_UNROLL
    for (int lane = 0; lane < width; ++lane) numbers[lane] = lane;
    return of([&](int k) {
      const Bits lowest = (Bits{} + (bits >> k * width)) >> numbers;
      return reinterpret<Part>(reinterpret<Bits>(splat<Part>(1)) | lowest
                                                                       << (8 * sizeof(Real) - 1));
    });
  }

  TS_INLINE bool is_at_most(const Line& goal) const {
    for (int lane = 0; lane < lanes; ++lane) {
      if (!(at(lane) <= goal.at(lane))) return false;
    }
    return true;
  }

  // a / b, or 0 in the lanes in which this is at most `goal`.
  TS_INLINE Line ratio_until(const Line& goal, const Line& a, const Line& b) const {
    return of([&](int k) { return part[k] <= goal.part[k] ? Part{} : a.part[k] / b.part[k]; });
  }

  TS_INLINE Real sum() const {
    Part total[1] = {part[0]};
    for (int k = 1; k < parts; ++k) total[0] += part[k];
    Real result;
    fold<1, width>(total, &result, 1, [](Part a, Part b) { return a + b; });
    return result;
  }
};

}  // namespace
}  // namespace ts
