// What the Gram and inverse kernels share. They take only items for which a bound shows that the
// cutoff drops nothing, and they do not scale. Any other item is declined, and QR takes it.
#pragma once

#include "pivoted_qr.h"

namespace ts {
namespace {

// The options of one item, in the precision T of the work.
template <class T>
struct Admission {
  // Leaves room for the rounding errors in the bounds.
  static constexpr T kMargin = 0.9;
  T ridge;
  Cutoff<T> cutoff;
  bool has_options_to_suit;

  template <class Real>
  TS_INLINE explicit Admission(const Item<Real>& item) : ridge(item.option(kRidge)) {
    const T atol = item.option(kAtol), usual = ridge > 0 || atol > 0 ? 0 : item.default_rtol;
    cutoff = {item.has(kRtol) ? T(item.option(kRtol)) : usual, atol};
    // A cutoff applies to the singular values before the ridge, which a factor does not show.
    const bool has_both = ridge > 0 && (cutoff.rtol > 0 || atol > 0);
    has_options_to_suit = ridge >= 0 && cutoff.rtol >= 0 && atol >= 0 && !has_both;
  }

  // Given upper bounds on the norms of the matrix and of its inverse.
  TS_INLINE bool keeps_everything(T norm, T inverse_norm) const {
    return cutoff.level(norm) * inverse_norm < kMargin;
  }
};

// Whether a squared norm is so far from the ends of the range that nothing made of it leaves them.
template <class T>
TS_INLINE bool is_moderate(T squares) {
  const T limit = sizeof(T) == 4 ? T(0x1p56) : T(0x1p500);
  return squares < limit && squares > 1 / limit;
}

// How many corrections, which each leave this share of the error, bring it down to rounding.
template <class T>
TS_INLINE int corrections_for(T share) {
  int count = 1;
  TS_FOR (T left = share * share; left > Limits<T>::eps; left *= share) ++count;
  return count;
}

}  // namespace
}  // namespace ts
