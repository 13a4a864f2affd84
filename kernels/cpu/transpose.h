// Moves entries between vectors and as many separate runs of memory as a vector has lanes.
//
// Runs are read 16 bytes at a time, so the load ports do the part of the transposition that would
// cross 128-bit blocks, and runs as short as 16 bytes take the fast route.
#pragma once

#include "simd.h"

namespace ts {
namespace {

// Interleaves the low (part 0) or high (part 1) halves of each 128-bit block of two vectors.
template <class Real, int part>
struct Interleave {
  static constexpr int block = 16 / sizeof(Real);
  static constexpr int at(int i) {
    return i % 2 * kLanes<Real> + i / block * block + part * block / 2 + i % block / 2;
  }
};

template <class Real>
struct Transposer {
  using T = Vector<Real>;
  static constexpr int lanes = kLanes<Real>, block = 16 / sizeof(Real);

  // Transposes the square that `block` vectors hold in each of their 128-bit blocks.
  static TS_INLINE void transpose_blocks(T (&rows)[block]) {
    TS_UNROLL
    for (int round = 1; round < block; round *= 2) {
      T mixed[block];
      TS_UNROLL
      for (int i = 0; i < block / 2; ++i) {
        mixed[2 * i] = shuffle<Interleave<Real, 0>>(rows[i], rows[i + block / 2]);
        mixed[2 * i + 1] = shuffle<Interleave<Real, 1>>(rows[i], rows[i + block / 2]);
      }
      TS_UNROLL
      for (int i = 0; i < block; ++i) rows[i] = mixed[i];
    }
  }

  // The vector whose block b comes from address(b).
  template <class Address>
  static TS_INLINE T join(Address address) {
    const auto part = [&](int b) {
      Vector<float, 16> x;
      __builtin_memcpy(&x, address(b), 16);
      return x;
    };
#if defined(__AVX512F__)
    __m512 x = _mm512_maskz_broadcast_f32x4(0xffff, part(0));
    x = _mm512_mask_broadcast_f32x4(x, 0x00f0, part(1));
    x = _mm512_mask_broadcast_f32x4(x, 0x0f00, part(2));
    return (T)_mm512_mask_broadcast_f32x4(x, 0xf000, part(3));
#elif defined(__AVX2__)
    return (T)_mm256_set_m128(part(1), part(0));
#else
    return (T)part(0);
#endif
  }

  template <class Address>
  static TS_INLINE void split(T x, Address address) {
    const auto put = [&](int b, Vector<float, 16> part) {
      __builtin_memcpy(address(b), &part, 16);
    };
#if defined(__AVX512F__)
    put(0, _mm512_maskz_extractf32x4_ps(0xff, (__m512)x, 0));
    put(1, _mm512_maskz_extractf32x4_ps(0xff, (__m512)x, 1));
    put(2, _mm512_maskz_extractf32x4_ps(0xff, (__m512)x, 2));
    put(3, _mm512_maskz_extractf32x4_ps(0xff, (__m512)x, 3));
#elif defined(__AVX2__)
    put(0, _mm256_castps256_ps128((__m256)x));
    put(1, _mm256_extractf128_ps((__m256)x, 1));
#else
    put(0, (Vector<float, 16>)x);
#endif
  }

  // put(e, x) for each e < count, where x[lane] = run(lane)[e * stride].
  // Unless it must be `once`, some e come twice.
  template <bool once = false, class Run, class Put>
  static TS_INLINE void gather(Run run, Index stride, int count, Put put) {
    if (stride != 1 || count < block) {
      for (Index e = 0; e < count; ++e) {
        T x;
        TS_UNROLL
        for (int lane = 0; lane < lanes; ++lane) x[lane] = run(lane)[e * stride];
        put(e, x);
      }
      return;
    }
    for (int next = 0; next < count; next += block) {
      const Index e = smaller(next, count - block);  // the last block overlaps the one before
      T rows[block];
      TS_UNROLL
      for (int i = 0; i < block; ++i) rows[i] = join([&](int b) { return run(b * block + i) + e; });
      transpose_blocks(rows);
      TS_UNROLL
      for (int i = 0; i < block; ++i) {
        if (!once || e + i >= next) put(e + i, rows[i]);
      }
    }
  }

  // The reverse of `gather`, with x = get(e).
  template <class Run, class Get>
  static TS_INLINE void scatter(Run run, Index stride, int count, Get get) {
    if (stride != 1 || count < block) {
      for (Index e = 0; e < count; ++e) {
        const T& vector = get(e);
        const Real* x = reinterpret_cast<const Real*>(&vector);
        TS_UNROLL
        for (int lane = 0; lane < lanes; ++lane) run(lane)[e * stride] = x[lane];
      }
      return;
    }
    for (int next = 0; next < count; next += block) {
      const Index e = smaller(next, count - block);
      T rows[block];
      TS_UNROLL
      for (int i = 0; i < block; ++i) rows[i] = get(e + i);
      transpose_blocks(rows);
      TS_UNROLL
      for (int i = 0; i < block; ++i) split(rows[i], [&](int b) { return run(b * block + i) + e; });
    }
  }

  // The same with x = vectors[e * spacing].
  template <class Run>
  static TS_INLINE void gather(T* vectors, Index spacing, Run run, Index stride, int count) {
    gather(run, stride, count, [=](Index e, T x) { vectors[e * spacing] = x; });
  }

  template <class Run>
  static TS_INLINE void scatter(const T* vectors, Index spacing, Run run, Index stride, int count) {
    scatter(run, stride, count, [=](Index e) -> const T& { return vectors[e * spacing]; });
  }
};

}  // namespace
}  // namespace ts
