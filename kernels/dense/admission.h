// What the Gram and inverse kernels share. They take only items for which a bound shows that the
// cutoff drops nothing, and they do not scale. Any other item is declined, and QR takes it.
#pragma once

#include "cutoff.h"

namespace ts {
namespace {

// The options of one item, in the precision T of the work.
template <class T>
struct Admission {
  T ridge;
  Cutoff<T> cutoff;
  MaskOf<T> has_options_to_suit;

  template <class Stored>
  TS_INLINE explicit Admission(const Item<Stored>& item)
      : ridge(converted<T>(item.option(kRidge))) {
    const T zero{};
    cutoff = Cutoff<T>::of(item, ridge > zero);
    // A cutoff applies to the singular values before the ridge, which a factor does not show.
    const MaskOf<T> has_both = (ridge > zero) & ((cutoff.rtol > zero) | (cutoff.atol > zero));
    has_options_to_suit = (ridge >= zero) & cutoff.is_valid() & !has_both;
  }

  // Given upper bounds on the norms of the matrix and of its inverse.
  TS_INLINE MaskOf<T> keeps_everything(T norm, T inverse_norm) const {
    return cutoff.keeps_everything(norm, inverse_norm, splat<T>(1));
  }
};

// Whether a squared norm is so far from the ends of the range that nothing made of it leaves them.
template <class T>
TS_INLINE MaskOf<T> is_moderate(T squares) {
  const RealOf<T> limit = sizeof(RealOf<T>) == 4 ? RealOf<T>(0x1p56) : RealOf<T>(0x1p500);
  return (squares < splat<T>(limit)) & (squares > splat<T>(1 / limit));
}

}  // namespace
}  // namespace ts
