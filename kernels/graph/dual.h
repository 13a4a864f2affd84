// A number with its derivative in one direction. It lies in memory as a complex number does.
#pragma once

#include "../lane.h"

namespace ts {
namespace {

template <class T>
struct Dual {
  T value, slope;

  friend TS_INLINE Dual operator+(Dual a, Dual b) { return {a.value + b.value, a.slope + b.slope}; }
  friend TS_INLINE Dual operator*(Dual a, Dual b) {
    return {a.value * b.value, a.value * b.slope + a.slope * b.value};
  }
  friend TS_INLINE Dual operator*(Dual a, double b) { return {a.value * b, a.slope * b}; }
  TS_INLINE Dual& operator+=(Dual b) { return *this = *this + b; }
};

// 1 / d for a node's degree, or 0 for the last node of a component.
template <class T>
TS_INLINE T inverse_degree(T d) {
  return d > T{} ? 1 / d : T{};
}

template <class T>
TS_INLINE Dual<T> inverse_degree(Dual<T> d) {
  const T inverse = inverse_degree(d.value);
  return {inverse, -d.slope * inverse * inverse};
}

}  // namespace
}  // namespace ts
