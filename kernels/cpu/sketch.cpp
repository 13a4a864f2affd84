// Random streams and sparse sign products. Compiled for each instruction set and precision.
#include "../sketch/steps.h"
#include "buffer.h"
#include "entry.h"
#include "normals.h"
#include "threads.h"
#include "transpose.h"

namespace ts {
namespace {

using Real = TS_REAL;
using Pack = Vector<Real>;
constexpr int kWidth = kLanes<Real>;
// A strip is 128 bytes of rows, one row in each lane. Its sums stay in cache for the whole pass.
constexpr int kPacks = 128 / kVectorBytes, kStrip = kPacks * kWidth, kRun = 32;
constexpr int kBands = kVectorBytes == 64 ? 8 : kVectorBytes / 16;

// staged[e] = entry `first + e` of the strip's rows. Lanes past the last row repeat it.
void stage(const SketchJob& job, const Real* values, Index rows, Index first, int count,
           Pack (&staged)[kRun][kPacks]) {
  if (job.row == 1 && rows == kStrip) {
    for (int e = 0; e < count; ++e) {
      __builtin_memcpy(staged[e], values + (first + e) * job.column, sizeof staged[e]);
    }
    return;
  }
  for (int p = 0; p < kPacks; ++p) {
    const auto run = [&](int lane) {
      return values + smaller(Index(p * kWidth + lane), rows - 1) * job.row + first * job.column;
    };
    Transposer<Real>::gather(&staged[0][p], kPacks, run, job.column, count);
  }
}

// Bands never share a column, so all loads can go ahead of the stores.
template <int bands>
TS_INLINE void add(Pack* sums, const int* codes, const Real* scales, const Pack* entries) {
  Pack* targets[bands];
  Pack updated[bands * kPacks];
  TS_UNROLL
  for (int t = 0; t < bands * kPacks; ++t) {
    const int code = codes[t / kPacks], p = t % kPacks;
    targets[t / kPacks] = sums + Index(code >> 1) * kPacks;
    updated[t] = targets[t / kPacks][p] + scales[code & 1] * entries[p];
  }
  TS_UNROLL
  for (int t = 0; t < bands * kPacks; ++t) targets[t / kPacks][t % kPacks] = updated[t];
}

void multiply_strip(const SketchJob& job, Index item, Index row, Pack* sums) {
  const Index rows = smaller(job.count - row, Index(kStrip)), nonzeros = job.nonzeros;
  const Real* values = static_cast<const Real*>(job.values) + item * job.item + row * job.row;
  const Real scales[2] = {Real(job.scale), -Real(job.scale)};
  for (Index e = 0; e < job.size * kPacks; ++e) sums[e] = Pack{};
  for (Index first = 0; first < job.dim; first += kRun) {
    const int count = int(smaller(job.dim - first, Index(kRun)));
    Pack staged[kRun][kPacks];
    stage(job, values, rows, first, count, staged);
    for (int e = 0; e < count; ++e) {
      // The next run is fetched while this one is added up, a little with each entry.
      if (first + 2 * kRun <= job.dim) {
        const bool across = job.row == 1;
        const Real* ahead = values + (first + kRun) * job.column;
        ahead += across ? e * job.column : e * rows / kRun * job.row;
        const Index span = across ? rows - 1 : (kRun - 1) * job.column;
        for (int line = 0; line < 5; ++line) __builtin_prefetch(ahead + line * span / 4, 0, 2);
      }
      const int* codes = job.codes + (first + e) * nonzeros;
      Index band = 0;
      for (; band + kBands <= nonzeros; band += kBands) {
        add<kBands>(sums, codes + band, scales, staged[e]);
      }
      for (; band < nonzeros; ++band) add<1>(sums, codes + band, scales, staged[e]);
    }
  }
  Real* out = out_row<Real>(job, item, row);
  for (Index j = 0; j < job.size; ++j) {
    const Real* column = reinterpret_cast<const Real*>(sums + j * kPacks);
    for (Index i = 0; i < rows; ++i) out[i * job.out_row + j * job.out_column] = column[i];
  }
}

bool multiply_dense(const SketchJob& job, int threads) {
  const Index strips = (job.count + kStrip - 1) / kStrip;
  WorkQueue queue{job.batch * strips, 1 + 20000 / (job.dim * job.nonzeros + job.size)};
  bool complete = true;
  in_parallel(queue.count > queue.piece ? threads : 1, [&] {
    Buffer<Pack> sums(job.size * kPacks);
    if (!sums.data) return __atomic_store_n(&complete, false, __ATOMIC_RELAXED);
    for (Index task, end; queue.take(task, end);) {
      for (; task < end; ++task)
        multiply_strip(job, task / strips, task % strips * kStrip, sums.data);
    }
  });
  return complete;
}

}  // namespace

Outcome TS_ISA::TS_KERNEL(int operation, const void* data, int threads) {
  const SketchJob& job = *static_cast<const SketchJob*>(data);
  if (operation == kDenseTimes && job.count > 2)
    return multiply_dense(job, threads) ? kDone : kOutOfMemory;
  if (operation == kGaussian && sizeof(Real) == 4) {
    in_ranges(threads, (job.count + kNormalsAtOnce - 1) / kNormalsAtOnce, 8192 / kNormalsAtOnce,
              [&](Index run) { generate_normals(job, run * kNormalsAtOnce); });
  } else if (operation < kDenseTimes) {
    in_ranges(threads, (job.count + 3) / 4, 2048,
              [&](Index block) { generate<Real>(job, operation, block); });
  } else {
    in_ranges(threads, job.batch * job.count, 256, [&](Index task) {
      const Index item = task / job.count, row = task % job.count;
      multiply_row(job, item, row, 0, job.nonzeros, out_row<Real>(job, item, row), job.out_column);
    });
  }
  return kDone;
}

}  // namespace ts
