// Vector lanes at the width of the instruction set that this translation unit is built for.
#pragma once

#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__SSE2__)
#include <emmintrin.h>  // a second less to parse, for each file
#endif

#include <utility>

#include "../lane.h"

namespace ts {
namespace {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#define TS_X86(name) _mm512_##name
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#define TS_X86(name) _mm256_##name
#else
constexpr int kVectorBytes = 16;
#if defined(__SSE2__)
#define TS_X86(name) _mm_##name
#endif
#endif

template <class Element, int bytes>
struct VectorType {
  typedef Element type __attribute__((vector_size(bytes)));
};

template <class Element, int bytes = kVectorBytes>
using Vector = typename VectorType<Element, bytes>::type;

template <class Real>
constexpr int kLanes = kVectorBytes / sizeof(Real);

template <class RealType>
struct VectorLane {
  using Real = RealType;
  using T = Vector<Real>;
  using Bits = Vector<typename Limits<Real>::Bits>;
  using Mask = decltype(T{} < T{});

  static TS_INLINE bool any(Mask mask) {
#if defined(__AVX512F__)
    return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask) != 0;
#elif defined(__AVX2__)
    return _mm256_movemask_epi8((__m256i)mask) != 0;
#else
    const auto halves = (Vector<long long>)mask;
    return (halves[0] | halves[1]) != 0;
#endif
  }

  // Whether it holds in more than half of the lanes.
  static TS_INLINE bool most(Mask mask) {
    int count = 0;
    for (int lane = 0; lane < kLanes<Real>; ++lane) count += mask[lane] != 0;
    return 2 * count > kLanes<Real>;
  }

  static TS_INLINE T root(T x) {
#if defined(__AVX512F__)
    // The unmasked forms make GCC 12 warn about their undefined pass-through operand.
    if constexpr (sizeof(Real) == 4) return _mm512_maskz_sqrt_ps(0xffff, x);
    if constexpr (sizeof(Real) == 8) return _mm512_maskz_sqrt_pd(0xff, x);
#elif defined(TS_X86)
    if constexpr (sizeof(Real) == 4) return TS_X86(sqrt_ps)(x);
    if constexpr (sizeof(Real) == 8) return TS_X86(sqrt_pd)(x);
#else
    for (int lane = 0; lane < kLanes<Real>; ++lane) x[lane] = Lane<Real>::root(x[lane]);
    return x;
#endif
  }

  static TS_INLINE void exchange(T* row, int length, T position, Mask mask, T& value) {
    const T target = mask ? position : Real(-1) - T{}, given = value;
    T index{};
    for (int j = 0; j < length; ++j, index += Real(1)) {
      const T entry = row[j];
      row[j] = index == target ? given : entry;
      value = index == target ? entry : value;
    }
  }
};

template <>
struct Lane<Vector<float>> : VectorLane<float> {};
template <>
struct Lane<Vector<double>> : VectorLane<double> {};

// As many single-precision lanes as a vector has double ones. These are only stored and converted.
using HalfVector = Vector<float, kVectorBytes / 2>;
template <>
struct Lane<HalfVector> {
  using Real = float;
};

// GCC 12 would widen in two parts.
#if defined(__AVX2__)
template <>
TS_INLINE Vector<double> converted<Vector<double>>(HalfVector from) {
#if defined(__AVX512F__)
  return _mm512_maskz_cvtps_pd(0xff, from);
#else
  return _mm256_cvtps_pd(from);
#endif
}
#endif

// Entry i of the result is entry Pattern::at(i) of a followed by b.
template <class Pattern, class T, int... I>
TS_INLINE T shuffle(T a, T b, std::integer_sequence<int, I...>) {
#if defined(__clang__) || __GNUC__ >= 12
  return __builtin_shufflevector(a, b, Pattern::at(I)...);
#else
  return __builtin_shuffle(a, b, MaskOf<T>{Pattern::at(I)...});
#endif
}

template <class Pattern, class T>
TS_INLINE T shuffle(T a, T b) {
  return shuffle<Pattern>(a, b, std::make_integer_sequence<int, kLanes<RealOf<T>>>{});
}

// The first (part 0) or second (part 1) half of each run of 2 * half entries.
template <int half, int part>
struct Halves {
  static constexpr int at(int i) { return i / half * 2 * half + part * half + i % half; }
};

// Combines the entries of each of N vectors by `join`, halving all of them in step so that the
// shuffles are shared. Each vector of `parts` holds runs of `run` entries that belong together.
template <int N, int run, class T, class Join>
TS_INLINE void fold(const T* parts, RealOf<T>* results, int count, Join join) {
  if constexpr (run == 1) {
    __builtin_memcpy(results, parts, count * sizeof *results);
  } else {
    T halved[(N + 1) / 2];
    TS_UNROLL
    for (int c = 0; c < (N + 1) / 2; ++c) {
      const T a = parts[2 * c], b = parts[N > 1 ? 2 * c + 1 : 0];
      halved[c] = join(shuffle<Halves<run / 2, 0>>(a, b), shuffle<Halves<run / 2, 1>>(a, b));
    }
    fold<(N + 1) / 2, run / 2>(halved, results, count, join);
  }
}

}  // namespace
}  // namespace ts
