// One thread on matrices of a fixed shape, which it keeps in registers. Every loop is unrolled in
// full, so register tiles would only make the compiler slower.
#pragma once

#include "team.h"

namespace ts {
namespace {

template <class Real, bool early>
struct ThreadTeam : SoloTeam<Real> {
  static constexpr int ways = 1, tile = 1, panel = kUnbounded;
  static constexpr bool has_room = false, stops_early = early;

  template <class F>
  TS_INLINE void interleaved(int rows, int length, F f) const {
    this->entries(rows, length, [&](int i, int j) { f(i, j, 0); });
  }

  template <class F>
  TS_INLINE void tiles(int rows, int length, F f) const {
    this->entries(rows, length, [&](int i, int j) { f(i, j, Count<1>{}, Count<1>{}); });
  }
};

}  // namespace
}  // namespace ts
