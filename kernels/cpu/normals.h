// Box and Muller's transform across SIMD lanes, for single precision.
//
// It is `normal_pair` of sketch/steps.h with series in place of the library's functions. They are
// summed in double, so the two round to the same numbers, but for about one in a hundred million.
#pragma once

#include "../sketch/steps.h"
#include "simd.h"

namespace ts {
namespace {

using Doubles = Vector<double>;

// log(m) = 2 atanh(z) for z = (m - 1) / (m + 1), and the power of two leaves |z| < 0.18.
TS_INLINE Doubles logarithm(Doubles x) {
  const Doubles exponent = exponent_of(x * 1.4142135623730951), m = x * power_of_two(-exponent);
  const Doubles z = (m - 1) / (m + 1);
  Doubles sum{};
  TS_UNROLL
  for (int odd = 21; odd > 0; odd -= 2) sum = sum * (z * z) + 1.0 / odd;
  return exponent * 0.6931471805599453 + 2 * z * sum;
}

// Of an angle of 0 to 1 turns, by Taylor's series at the nearest quarter.
TS_INLINE void cosine_and_sine(Doubles turns, Doubles& cosine, Doubles& sine) {
  const Doubles shift = mantissa_shift<Doubles>(), quarters = (4 * turns + shift) - shift;
  const Doubles angle = (turns - quarters / 4) * 6.283185307179586;
  Doubles even = splat<Doubles>(1), odd = even;
  TS_UNROLL
  for (int k = 16; k > 0; k -= 2) {
    even = 1 - even * (angle * angle * (1.0 / (k * (k - 1))));
    odd = 1 - odd * (angle * angle * (1.0 / (k * (k + 1))));
  }
  odd *= angle;
  cosine = quarters == 1 ? -odd : quarters == 2 ? -even : quarters == 3 ? odd : even;
  sine = quarters == 1 ? even : quarters == 2 ? -odd : quarters == 3 ? -even : odd;
}

constexpr int kNormalsAtOnce = 2 * kLanes<double>;

// That many entries of a Gaussian stream, from `first` on, or those up to its end.
TS_INLINE void generate_normals(const SketchJob& job, Index first) {
  Doubles for_radius, for_angle, cosine, sine;
  TS_UNROLL
  for (int lane = 0; lane < kLanes<double>; lane += 2) {
    const Words words = philox(first / 4 + lane / 2, job.stream, job.key);
    for_radius[lane] = uniform(words.at[0]), for_angle[lane] = uniform(words.at[1]);
    for_radius[lane + 1] = uniform(words.at[2]), for_angle[lane + 1] = uniform(words.at[3]);
  }
  const Doubles squares = -2 * logarithm(for_radius);
  cosine_and_sine(for_angle, cosine, sine);
  float* const out = static_cast<float*>(job.out) + first;
  for (int e = 0; e < smaller(job.count - first, Index(kNormalsAtOnce)); e += 2) {
    const float radius = square_root(float(squares[e / 2]));
    out[e] = radius * float(cosine[e / 2]);
    if (first + e + 1 < job.count) out[e + 1] = radius * float(sine[e / 2]);
  }
}

}  // namespace
}  // namespace ts
