// Which singular values are dropped.
#pragma once

#include "item.h"

namespace ts {
namespace {

template <class T>
struct Cutoff {
  // Leaves room for the rounding errors in the inverse that a bound is taken from.
  static constexpr RealOf<T> kMargin = 0.9;
  T rtol, atol;

  // An item's own. Under a ridge or an atol, there is no default rtol.
  template <class Stored>
  static TS_INLINE Cutoff of(const Item<Stored>& item, MaskOf<T> is_damped) {
    const T atol = converted<T>(item.option(kAtol));
    const T usual = (is_damped | (atol > T{})) ? T{} : splat<T>(item.default_rtol);
    return {item.has(kRtol) ? converted<T>(item.option(kRtol)) : usual, atol};
  }

  TS_INLINE MaskOf<T> is_valid() const { return (rtol >= T{}) & (atol >= T{}); }

  // Singular values at or below this are dropped.
  TS_INLINE T level(T largest) const {
    return larger(larger(rtol * largest, atol), splat<T>(LimitsOf<T>::floor));
  }

  // Given upper bounds on the norms of the matrix and of `unit` times its inverse.
  TS_INLINE MaskOf<T> keeps_everything(T norm, T inverse_norm, T unit) const {
    return level(norm) * inverse_norm < unit * kMargin;
  }
};

}  // namespace
}  // namespace ts
