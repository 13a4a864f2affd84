// Random streams and sparse sign products. Each sum has one owner, which adds in a fixed order, so
// results are repeatable.
//
// Options: TS_REAL.
#include "../sketch/steps.h"
#include "block.h"

namespace ts {

struct SketchArguments {
  SketchJob job;
  long long operation;
  // Of `dense_times`: how many units a band has, and how many blocks share S by its columns and
  // by its rows. Each of the latter writes a result of its own.
  long long parts, groups, slabs;
  long long rows;  // that a block of `short_rows_times` has in shared memory; 0 if none fits
  void* total;     // of `add_results`
};

namespace {

using Real = TS_REAL;
constexpr unsigned kAll = 0xffffffffu;

// The columns of S are cut into units, `parts` to a band. Returns the first column of one.
TS_INLINE int unit_start(const SketchArguments& arguments, unsigned unit) {
  const unsigned parts = arguments.parts, band = unit / parts;
  if (band >= arguments.job.nonzeros) return arguments.job.size;
  const int begin = band_start(arguments.job, band),
            width = band_start(arguments.job, band + 1) - begin;
  return begin + int(Index(unit % parts) * width / parts);
}

// In `dense_times`, a tile has 32 rows of the values, and a turn takes this many rows of S.
constexpr int kThreads = 256, kTurn = 128, kPitch = 36, kListPitch = kTurn + 4;
// A unit has a quarter of a warp, whose threads take 4 rows of the tile each.
constexpr int kUnits = kThreads / 8;
using Four = Run<Real, 4>;

// A thread's part of a turn's values and codes, on its way from global memory.
class Fetcher {
  static constexpr int kLoads = 32 * kTurn / kThreads;

 public:
  int codes[kTurn / 32];

  // Neighbouring threads take neighbouring addresses: of a row of the tile, or `across` its rows.
  TS_INLINE Fetcher(const SketchJob& job, const Real* tile, int count, int band, Index begin,
                    Index end)
      : across_(job.row == 1 || job.column != 1),
        row_(across_ ? threadIdx.x % 32 : threadIdx.x / kTurn * kLoads),
        place_(across_ ? threadIdx.x / 32 : threadIdx.x % kTurn),
        rows_left_(count - row_),
        code_step_(32 * job.nonzeros),
        step_(across_ ? kThreads / 32 * job.column : job.row),
        turn_step_(kTurn * job.column),
        left_(end - begin),
        entry_(tile + row_ * job.row + (begin + place_) * job.column),
        // The units past the last band are empty, so any codes do for them.
        code_(job.codes + (begin + threadIdx.x % 32) * job.nonzeros +
              smaller(Index(band), job.nonzeros - 1)) {}

  // Starts the loads of the next turn.
  TS_INLINE void fetch() {
    const auto read = [&](int left, int loads) {
      const Real* entry = entry_;
      TS_UNROLL
      for (int t = 0; t < kLoads; ++t, entry += step_)
        values_[t / 4].at[t % 4] = t < loads ? *entry : 0;
      TS_UNROLL
      for (int t = 0; t < kTurn / 32; ++t)
        codes[t] = 32 * t + int(threadIdx.x % 32) < left ? code_[t * code_step_] : -2;
    };
    if (left_ >= kTurn && rows_left_ >= (across_ ? 1 : kLoads)) {
      read(kTurn, kLoads);  // which needs no tests
    } else {
      const int left = int(smaller(left_, Index(kTurn)));
      read(left,
           across_ ? (rows_left_ > 0) * ((left - place_ + 7) >> 3) : (place_ < left) * rows_left_);
    }
    left_ -= kTurn, entry_ += turn_step_, code_ += kTurn / 32 * code_step_;
  }

  // Row e of `tile` gets the values that meet row e of the turn.
  TS_INLINE void deliver(Real* tile) const {
    Real* const to = tile + place_ * kPitch + row_;
    if (across_) {
      TS_UNROLL
      for (int t = 0; t < kLoads; ++t) to[t * kThreads / 32 * kPitch] = values_[t / 4].at[t % 4];
    } else {
      TS_UNROLL
      for (int t = 0; t < kLoads / 4; ++t) reinterpret_cast<Four*>(to)[t] = values_[t];
    }
  }

 private:
  const bool across_;
  const int row_, place_, rows_left_, code_step_;
  const Index step_, turn_step_;
  Index left_;  // rows of S
  const Real* entry_;
  const int* code_;
  Four values_[kLoads / 4];
};

}  // namespace
}  // namespace ts

extern "C" __global__ void __launch_bounds__(256, 1) stream(const ts::SketchArguments arguments) {
  using namespace ts;
  const Index step = Index(gridDim.x) * blockDim.x;
  for (Index task = Index(blockIdx.x) * blockDim.x + threadIdx.x; 4 * task < arguments.job.count;
       task += step) {
    generate<Real>(arguments.job, int(arguments.operation), task);
  }
}

// A block has a tile, and its part of some units of the result in shared memory. The rows of S pass
// in turns. In each, a warp lists the entries of S in its four units, and each unit adds up its
// own, while the next turn's loads are in flight.
extern "C" __global__ void __launch_bounds__(ts::kThreads, 2)
    dense_times(const ts::SketchArguments arguments) {
  using namespace ts;
  const SketchJob& job = arguments.job;
  const int thread = threadIdx.x, lane = thread % 32, quarter = lane / 8;
  unsigned rest = blockIdx.x;
  const auto take = [&](unsigned count) {
    const unsigned index = rest % count;
    return rest /= count, index;
  };
  const int group = take(arguments.groups), tile = take((job.count + 31) / 32),
            slab = take(arguments.slabs), item = rest;
  const Index first_row = 32 * Index(tile), begin = job.dim * slab / arguments.slabs,
              end = job.dim * (slab + 1) / arguments.slabs;
  const int count = int(smaller(job.count - first_row, Index(32)));
  Fetcher fetcher(job, static_cast<const Real*>(job.values) + item * job.item + first_row * job.row,
                  count, unsigned(group * kUnits + thread / 8) / unsigned(arguments.parts), begin,
                  end);
  fetcher.fetch();

  // Lane l finds where unit l of the block starts, and the block's last unit ends.
  const int start_of_lane = unit_start(arguments, group * kUnits + lane),
            stop = unit_start(arguments, (group + 1) * kUnits);
  const int first = __shfl_sync(kAll, start_of_lane, 0), columns = stop - first;
  int bounds[5];  // of this warp's units, as codes
  TS_UNROLL
  for (int u = 0; u < 5; ++u) {
    const int unit = thread / 32 * 4 + u, start = __shfl_sync(kAll, start_of_lane, unit % 32);
    bounds[u] = 2 * (unit < kUnits ? start : stop);
  }

  int* const lists = reinterpret_cast<int*>(ts_shared) + thread / 32 * 4 * kListPitch;
  Real* const values = reinterpret_cast<Real*>(ts_shared + kUnits * kListPitch * sizeof(int));
  Real* const sums = values + kTurn * kPitch;
  TS_FOR (int e = thread; e < columns * 8; e += kThreads) reinterpret_cast<Four*>(sums)[e] = {};
  const Real scale = Real(job.scale);
  for (Index start = begin; start < end; start += kTurn) {
    // An entry of a list has a code, counted from the block's first column, and below that the
    // offset of its values in bytes.
    int listed = 0;  // for the unit of this thread
    TS_UNROLL
    for (int t = 0; t < kTurn / 32; ++t) {
      const int code = fetcher.codes[t];
      const bool is_own = code >= bounds[0] && code < bounds[4], is_high = code >= bounds[2];
      const bool is_odd = code >= (is_high ? bounds[3] : bounds[1]);
      const unsigned owns = __ballot_sync(kAll, is_own), highs = __ballot_sync(kAll, is_high),
                     odds = __ballot_sync(kAll, is_odd);
      const auto lanes_of = [&](bool high, bool odd) {
        return owns & (high ? highs : ~highs) & (odd ? odds : ~odds);
      };
      const int unit = 2 * is_high + is_odd;
      const int place =
          __shfl_sync(kAll, listed, 8 * unit) + __popc(lanes_of(is_high, is_odd) & ~(kAll << lane));
      const int entry =
          (unsigned(code - 2 * first) << 16) + (32 * t + lane) * kPitch * sizeof(Real);
      int* const to = lists + unit * kListPitch + place;
      if (is_own) *to = entry;
      listed += __popc(lanes_of(quarter & 2, quarter & 1));
    }
    fetcher.deliver(values);
    __syncthreads();
    fetcher.fetch();

    // Two entries at a time, so that their loads overlap. They may be of one column.
    using Pair = Run<int, 2>;
    const Pair* hits = reinterpret_cast<const Pair*>(lists + quarter * kListPitch);
    TS_FOR (Pair pair = *hits; listed > 0; listed -= 2) {
      const int entries[2] = {pair.at[0], listed > 1 ? pair.at[1] : pair.at[0]};
      Four added[2], sum[2], *targets[2];
      TS_UNROLL
      for (int h = 0; h < 2; ++h) {
        added[h] = *reinterpret_cast<const Four*>(
            reinterpret_cast<const char*>(values + lane % 8 * 4) + (entries[h] & 0xffff));
        targets[h] = reinterpret_cast<Four*>(sums) + lane % 8 + (entries[h] >> 17) * 8;
        sum[h] = *targets[h];
      }
      pair = *++hits;
      TS_UNROLL
      for (int e = 0; e < 4; ++e) {
        sum[0].at[e] += (entries[0] & 0x10000 ? -scale : scale) * added[0].at[e];
        sum[1].at[e] = (entries[0] >> 17 != entries[1] >> 17 ? sum[1].at[e] : sum[0].at[e]) +
                       (entries[1] & 0x10000 ? -scale : scale) * added[1].at[e];
      }
      *targets[0] = sum[0];
      if (listed > 1) *targets[1] = sum[1];
    }
    __syncthreads();
  }

  const View<Real> out{
      out_row<Real>(job, slab * job.batch + item, first_row) + first * job.out_column, job.out_row,
      job.out_column};
  TS_FOR (Walk walk(out, View<Real>{sums, 1, 32}, count, columns, thread, kThreads); walk.left > 0;
          walk.advance(kThreads))
    *walk.outside = *walk.inside;
}

// Adds up the results of all slabs.
extern "C" __global__ void __launch_bounds__(256, 1)
    add_results(const ts::SketchArguments arguments) {
  using namespace ts;
  const SketchJob& job = arguments.job;
  const Index entries = job.batch * job.count * job.size,
              e = Index(blockIdx.x) * blockDim.x + threadIdx.x;
  if (e >= entries) return;
  Real *const out = static_cast<Real*>(job.out) + e, sum = 0;
#pragma unroll 8
  for (int slab = 0; slab < arguments.slabs; ++slab) sum += out[slab * entries];
  static_cast<Real*>(arguments.total)[e] = sum;
}

// A thread has one band of one compressed row.
extern "C" __global__ void __launch_bounds__(256, 1)
    short_rows_times(const ts::SketchArguments arguments) {
  using namespace ts;
  const SketchJob& job = arguments.job;
  const int rows = arguments.rows ? int(arguments.rows) : 32;
  const Index first = Index(blockIdx.x) * rows;
  const int count = int(smaller(job.count - first, Index(rows)));
  Real *const sums = reinterpret_cast<Real*>(ts_shared), *const out = out_row<Real>(job, 0, first);
  TS_FOR (Cursor at(threadIdx.x, blockDim.x, job.nonzeros); at.row < count; at.advance()) {
    const auto multiply = [&](Real* to) {
      multiply_row(job, 0, first + at.row, at.column, at.column + 1, to + at.row * job.size, 1);
    };
    arguments.rows ? multiply(sums) : multiply(out);
  }
  __syncthreads();
  TS_FOR (int e = threadIdx.x; arguments.rows && e < count * job.size; e += blockDim.x)
    out[e] = sums[e];
}

// A block has one compressed row, with its result in shared memory, and a warp has a band. Lanes
// take an entry each, and those that meet in one column add in their order.
extern "C" __global__ void __launch_bounds__(256, 1)
    long_rows_times(const ts::SketchArguments arguments) {
  using namespace ts;
  const SketchJob& job = arguments.job;
  const int lane = threadIdx.x % 32, size = job.size;
  const Index begin = job.starts[blockIdx.x], end = job.starts[blockIdx.x + 1];
  Real* const sums = reinterpret_cast<Real*>(ts_shared);
  for (int band = threadIdx.x / 32; band < job.nonzeros; band += blockDim.x / 32) {
    const int first = band_start(job, band), width = band_start(job, band + 1) - first;
    for (int j = lane; j < width; j += 32) sums[first + j] = 0;
    __syncwarp(kAll);
    TS_FOR (Index start = begin; start < end; start += 32) {
      const Index e = smaller(start + lane, end - 1);
      const int code = job.codes[job.indices[e] * job.nonzeros + band],
                column = (code >> 1) - first;
      const Real value = with_sign_of(
          code, static_cast<const Real*>(job.values)[e * job.column] * Real(job.scale));
      // Two lanes whose columns agree in the last 8 bits count as meeting, which only costs a
      // round.
      unsigned earlier = ~(kAll << lane);
      TS_UNROLL
      for (int bit = 0; bit < 8; ++bit) {
        const bool is_set = column >> bit & 1;
        const unsigned ones = __ballot_sync(kAll, is_set);
        earlier &= is_set ? ones : ~ones;
      }
      int wait = start + lane < end ? __popc(earlier) : -1;
      do {
        if (wait == 0) sums[first + column] += value;
        __syncwarp(kAll);
      } while (__ballot_sync(kAll, --wait >= 0));
    }
    for (int j = lane; j < width; j += 32)
      out_row<Real>(job, 0, blockIdx.x)[first + j] = sums[first + j];
  }
}
