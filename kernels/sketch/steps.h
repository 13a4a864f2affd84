// The steps of the sketch kernels, each independent of the others.
#pragma once

#include "../philox.h"
#include "job.h"

#ifndef __CUDACC__
#include <math.h>
#endif

namespace ts {
namespace {

// The first column of a band.
TS_INLINE int band_start(const SketchJob& job, Index band) {
  return int(band * job.size / job.nonzeros);
}

// 23 bits in (0, 1), which float32 and float64 both hold exactly.
TS_INLINE double uniform(unsigned word) { return ((word >> 9) + 0.5) * 0x1p-23; }

// Box and Muller's pair of normal numbers.
template <class Real>
TS_INLINE void normal_pair(unsigned first, unsigned second, Real& x, Real& y) {
  const Real radius = square_root(Real(-2 * log(uniform(first))));
#if defined(__CUDACC_RTC__)
  // Unlike sin and cos, these have no path for huge arguments, which would need a stack.
  x = radius * Real(cospi(2 * uniform(second)));
  y = radius * Real(sinpi(2 * uniform(second)));
#else
  x = radius * Real(cos(6.283185307179586 * uniform(second)));
  y = radius * Real(sin(6.283185307179586 * uniform(second)));
#endif
}

// Entries 4 * block to 4 * block + 3 of a random stream.
template <class Real>
TS_INLINE void generate(const SketchJob& job, int operation, Index block) {
  const Words words = philox(block, job.stream, job.key);
  Real normals[4] = {};
  if (operation == kGaussian) {
    normal_pair(words.at[0], words.at[1], normals[0], normals[1]);
    normal_pair(words.at[2], words.at[3], normals[2], normals[3]);
  }
  int band = operation == kSignCodes ? 4 * block % job.nonzeros : 0,
      begin = band ? band_start(job, band) : 0;
  TS_UNROLL
  for (int w = 0; w < 4; ++w) {
    const Index e = 4 * block + w;
    if (e >= job.count) continue;
    if (operation == kWords) static_cast<Index*>(job.out)[e] = words.at[w];
    if (operation == kGaussian) static_cast<Real*>(job.out)[e] = normals[w];
    if (operation != kSignCodes) continue;
    const int end = band_start(job, band + 1);
    const Index column = begin + ((words.at[w] >> 1) * Index(end - begin) >> 31);
    static_cast<int*>(job.out)[e] = int(2 * column + (words.at[w] & 1));
    band = band + 1 < job.nonzeros ? band + 1 : 0, begin = band ? end : 0;
  }
}

template <class Real>
TS_INLINE Real with_sign_of(int code, Real value) {
  return Real(1 - 2 * (code & 1)) * value;
}

template <class Real>
TS_INLINE Real* out_row(const SketchJob& job, Index item, Index row) {
  return static_cast<Real*>(job.out) + item * job.count * job.size + row * job.out_row;
}

// The bands [first, last) of one row of the product, whose entries are `spacing` apart in `out`.
template <class Real>
TS_INLINE void multiply_row(const SketchJob& job, Index item, Index row, Index first, Index last,
                            Real* out, Index spacing) {
  const bool sparse = job.starts != nullptr;
  const Real* values = static_cast<const Real*>(job.values) + item * job.item + row * job.row;
  const Index begin = sparse ? job.starts[row] : 0, end = sparse ? job.starts[row + 1] : job.dim;
  for (int j = band_start(job, first), stop = band_start(job, last); j < stop; ++j)
    out[j * spacing] = 0;
  for (Index e = begin; e < end; ++e) {
    const Real value = values[e * job.column] * Real(job.scale);
    const int* codes = job.codes + (sparse ? job.indices[e] : e) * job.nonzeros;
    for (Index band = first; band < last; ++band) {
      out[(codes[band] >> 1) * spacing] += with_sign_of(codes[band], value);
    }
  }
}

}  // namespace
}  // namespace ts
