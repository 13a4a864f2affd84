// See residual_job.h. Compiled for each instruction set and precision.
#include "entry.h"
#include "residual_job.h"
#include "simd.h"
#include "threads.h"

namespace ts {
namespace {

using Real = TS_REAL;
using Pack = Vector<Real>;
constexpr int kWidth = kLanes<Real>, kRows = 4;

TS_INLINE Pack load(const Real* from) {
  Pack pack;
  __builtin_memcpy(&pack, from, sizeof pack);
  return pack;
}

// The rows are still in cache for their second use, while the next ones are fetched from `ahead`.
template <int N>
TS_INLINE void take_rows(const ResidualJob& job, const Real* T, const Real* ahead, const Real* z,
                         Real* r, Real* share) {
  const Index columns = job.columns, stride = job.stride, whole = columns / kWidth * kWidth;
  Pack parts[N] = {};
  for (Index j = 0; j < whole; j += kWidth) {
    TS_UNROLL
    for (int i = 0; i < N; ++i) {
      parts[i] += load(T + i * stride + j) * load(z + j);
      __builtin_prefetch(ahead + i * stride + j / 2, 0, 2);
    }
  }
  Real misfit[N];
  fold<N, kWidth>(parts, misfit, N, [](Pack a, Pack b) { return a + b; });
  for (int i = 0; i < N; ++i) {
    for (Index j = whole; j < columns; ++j) misfit[i] += T[i * stride + j] * z[j];
    misfit[i] = r[i] -= misfit[i];
    for (Index j = whole; j < columns; ++j) share[j] += T[i * stride + j] * misfit[i];
  }
  for (Index j = 0; j < whole; j += kWidth) {
    Pack sum{};
    TS_UNROLL
    for (int i = 0; i < N; ++i) {
      sum += load(T + i * stride + j) * misfit[i];
      __builtin_prefetch(ahead + i * stride + (columns + j) / 2, 0, 2);
    }
    sum += load(share + j);
    __builtin_memcpy(share + j, &sum, sizeof sum);
  }
}

template <int N>
void take_rows(const ResidualJob& job, Index slab, Index row) {
  const Real* T = static_cast<const Real*>(job.matrix) + row * job.stride;
  const Real* ahead = row + 2 * N <= job.rows ? T + N * job.stride : T;
  for (Index k = 0; k < job.nrhs; ++k) {
    take_rows<N>(job, T, ahead, static_cast<const Real*>(job.z) + k * job.columns,
                 static_cast<Real*>(job.r) + k * job.rows + row,
                 static_cast<Real*>(job.partial_sums) + (slab * job.nrhs + k) * job.columns);
  }
}

}  // namespace

Outcome TS_ISA::TS_KERNEL(int, const void* data, int threads) {
  const ResidualJob& job = *static_cast<const ResidualJob*>(data);
  const int team = job.rows * job.columns > 100000 ? threads : 1;
  in_ranges(team, job.slabs, 1 + job.slabs / 64, [&](Index slab) {
    Index row = slab * job.rows / job.slabs;
    const Index end = (slab + 1) * job.rows / job.slabs;
    for (; row + kRows <= end; row += kRows) take_rows<kRows>(job, slab, row);
    for (; row < end; ++row) take_rows<1>(job, slab, row);
  });
  return kDone;
}

}  // namespace ts
