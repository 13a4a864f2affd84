// A lane type holds one entry of one matrix (a scalar) or of several (a SIMD vector).
//
// The arithmetic never branches on a value. It computes masks, chooses with `?:`, and asks
// `any(mask)` only to skip work that no lane needs, so a lane never sees its neighbours.
// This header has the scalar lanes; cpu/simd.h adds the vector ones. NVRTC has no standard
// headers, so none is included here or in any header shared with CUDA.
#pragma once

#ifdef __CUDACC__
#define TS_INLINE __device__ __forceinline__
#define TS_FUNCTION __device__ __forceinline__
#define TS_UNROLL _Pragma("unroll")
#elif defined(__SANITIZE_ADDRESS__) || !defined(__OPTIMIZE__) || defined(__OPTIMIZE_SIZE__)
// Inlining and unrolling take most of the compile time, so builds that are not for speed do
// without.
#define TS_INLINE inline
#define TS_FUNCTION inline
#define TS_FLATTEN
#define TS_UNROLL
#else
#define TS_INLINE inline __attribute__((always_inline))
#ifdef TS_FIXED_SHAPE
#define TS_FUNCTION TS_INLINE
#else
#define TS_FUNCTION inline
#endif
#define TS_FLATTEN __attribute__((flatten, noinline))
#define TS_UNROLL _Pragma("GCC unroll 16")
#endif

// With shapes fixed at compile time, unrolling lets a thread keep its matrix in registers.
// Otherwise it only serves to overlap the loads of a few innermost loops, and costs compile time.
#ifdef TS_FIXED_SHAPE
#define TS_FOR \
  TS_UNROLL for
#define TS_INNER_FOR TS_FOR
#elif defined(__CUDACC__)
#define TS_FOR _Pragma("unroll 1") for
#define TS_INNER_FOR _Pragma("unroll 4") for
#else
#define TS_FOR for
#define TS_INNER_FOR for
#endif

namespace ts {
// Each translation unit is built for its own instruction set, so they must share no symbol.
namespace {

using Index = long long;

template <int N>
struct Count {
  static constexpr int value = N;
};

template <class Real>
struct Limits;

// Matrices are scaled so that their largest entry is near 2^target. That is above 1 to leave more
// of the exponent range to small singular values; those below `floor` have no reliable square.
template <>
struct Limits<float> {
  using Bits = unsigned;
  static constexpr int mantissa = 23, bias = 127, target = 24;
  static constexpr float eps = 0x1p-23f, floor = 0x1p-55f, largest = 0x1.fffffep127f;
};

template <>
struct Limits<double> {
  using Bits = unsigned long long;
  static constexpr int mantissa = 52, bias = 1023, target = 200;
  static constexpr double eps = 0x1p-52, floor = 0x1p-480, largest = 0x1.fffffffffffffp1023;
};

// Primitive operations on a lane type.
template <class T>
struct Lane {
  using Real = T;
  using Bits = typename Limits<T>::Bits;
  using Mask = bool;

  static TS_INLINE bool any(bool mask) { return mask; }
  static TS_INLINE bool most(bool mask) { return mask; }

  static TS_INLINE T root(T x) {
#ifdef __CUDACC__
    return sqrt(x);
#else
    return sizeof(T) == 4 ? T(__builtin_sqrtf(float(x))) : T(__builtin_sqrt(double(x)));
#endif
  }

  // Where `mask` holds, swaps `value` with row[position].
  static TS_INLINE void exchange(T* row, int length, T position, bool mask, T& value) {
#ifdef TS_FIXED_SHAPE
    // A computed index would force the row out of registers.
    TS_FOR (int j = 0; j < length; ++j) {
      const bool hit = mask & (position == T(j));
      const T entry = row[j];
      row[j] = hit ? value : entry;
      value = hit ? entry : value;
    }
#else
    if (!mask || int(position) >= length) return;
    const T entry = row[int(position)];
    row[int(position)] = value;
    value = entry;
#endif
  }
};

template <class T>
using RealOf = typename Lane<T>::Real;
template <class T>
using MaskOf = typename Lane<T>::Mask;
template <class T>
using LimitsOf = Limits<RealOf<T>>;

template <class To, class From>
TS_INLINE To reinterpret(From from) {
  To to;
#ifdef __CUDACC__
  memcpy(&to, &from, sizeof to);
#else
  __builtin_memcpy(&to, &from, sizeof to);
#endif
  return to;
}

// To another precision, lane by lane.
template <class To, class From>
TS_INLINE To converted(From from) {
#ifndef __CUDACC__
  if constexpr (sizeof(From) > sizeof(RealOf<From>))
    return __builtin_convertvector(from, To);
  else
#endif
    return To(from);
}

template <class T, class Number>
TS_INLINE T splat(Number x) {
  return RealOf<T>(x) - T{};
}

template <class T>
TS_INLINE bool any(MaskOf<T> mask) {
  return Lane<T>::any(mask);
}

template <class T>
TS_INLINE MaskOf<T> everywhere() {
  return T{} == T{};
}

template <class T>
TS_INLINE T square_root(T x) {
  return Lane<T>::root(x);
}

template <class T>
TS_INLINE T larger(T a, T b) {
  return a > b ? a : b;
}

template <class T>
TS_INLINE T smaller(T a, T b) {
  return a < b ? a : b;
}

template <class T>
TS_INLINE T magnitude(T x) {
  using Bits = typename Lane<T>::Bits;
  return reinterpret<T>((reinterpret<Bits>(x) << 1) >> 1);
}

template <class T>
TS_INLINE T not_a_number() {
  return splat<T>(reinterpret<RealOf<T>>(~typename LimitsOf<T>::Bits{} >> 1));
}

template <class T>
TS_INLINE MaskOf<T> is_finite(T x) {
  return magnitude(x) <= splat<T>(LimitsOf<T>::largest);
}

// Adding this to a small whole number leaves that number in the low bits of the mantissa.
template <class T>
TS_INLINE T mantissa_shift() {
  return splat<T>(1ULL << LimitsOf<T>::mantissa);
}

// floor(log2(x)) of a normal x > 0; -bias for zero and subnormals.
template <class T>
TS_INLINE T exponent_of(T x) {
  using Bits = typename Lane<T>::Bits;
  const T shift = mantissa_shift<T>();
  const Bits field = reinterpret<Bits>(magnitude(x)) >> LimitsOf<T>::mantissa;
  return reinterpret<T>(field | reinterpret<Bits>(shift)) - (shift + splat<T>(LimitsOf<T>::bias));
}

template <class T>
TS_INLINE T clamp_exponent(T exponent) {
  const T limit = splat<T>(LimitsOf<T>::bias - 1);
  return smaller(larger(exponent, -limit), limit);
}

// 2^exponent, for an exponent that clamp_exponent leaves alone.
template <class T>
TS_INLINE T power_of_two(T exponent) {
  using Bits = typename Lane<T>::Bits;
  const T biased = exponent + (mantissa_shift<T>() + splat<T>(LimitsOf<T>::bias));
  return reinterpret<T>(reinterpret<Bits>(biased) << LimitsOf<T>::mantissa);
}

// The power of two that brings a normal x > 0 into [1, 2), if x is below 2^bias.
template <class T>
TS_INLINE T unit_scale(T x) {
  using Bits = typename Lane<T>::Bits;
  const Bits field = reinterpret<Bits>(x) >> LimitsOf<T>::mantissa;
  return reinterpret<T>((2 * LimitsOf<T>::bias - field) << LimitsOf<T>::mantissa);
}

template <class T>
TS_INLINE T least_normal() {
  return power_of_two(splat<T>(1 - LimitsOf<T>::bias));
}

// The exponent of the power of two that brings `peak` to the working scale.
template <class T>
TS_INLINE T working_exponent(T peak) {
  return clamp_exponent(splat<T>(LimitsOf<T>::target) - exponent_of(peak));
}

// Multiplies by 2^exponent, even where that factor itself is out of range; gives NaN where failed.
template <class T>
struct Rescale {
  T first, second;

  TS_INLINE Rescale(T exponent, MaskOf<T> failed) {
    const T head = clamp_exponent(exponent);
    first = power_of_two(head);
    second = failed ? not_a_number<T>() : power_of_two(clamp_exponent(exponent - head));
  }

  template <class Pack>
  TS_INLINE Pack operator()(Pack x) const {
    return x * first * second;
  }
};

}  // namespace
}  // namespace ts
