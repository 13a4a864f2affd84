// One thread per tiny matrix, with the workspace in registers.
//
// A block moves its operands through shared memory, so that global accesses are coalesced.
// Options: TS_REAL, TS_OPERATION, the shape TS_ROWS, TS_COLUMNS and TS_SIDES, and TS_WORKSPACE.
// With TS_STOPS_EARLY it declines all but plain items of full rank, and larger matrices fit.
#define TS_FIXED_SHAPE
#include "../dense/operations.h"
#include "block.h"
#include "thread_team.h"

namespace ts {

struct ThreadArguments {
  Job job;
  long long pitch;  // odd, so that threads use different banks
};

namespace {

using Real = TS_REAL;
constexpr int kThreads = 64;

// Whether a job that fits one thread can have this operand. Code for the others is left out.
TS_INLINE constexpr bool uses(int operation, int slot) {
  if (slot == kMatrix || slot == kRidge || slot == kRtol || slot == kAtol) return true;
  if (operation == kPinv) return slot == kMatrixOut;
  if (operation == kGradient) return slot != kResiduals && slot != kScratch && slot != kCouplingOut;
  if (slot == kResiduals) return true;
  if (operation == kSolveWide) return slot == kShortSide || slot == kLongOut;
  return slot == kLongSide || slot == kWeights || slot == kShortOut;
}

// The items [first, first + count) of a job in shared memory, `pitch` entries apart.
struct Stage {
  const Job& job;
  Shape shape;
  Index first;
  int count, pitch;

  TS_INLINE int size_of(int slot) const {
    return uses(TS_OPERATION, slot) && job.data[slot]
               ? int(shape.rows_of(slot)) * shape.columns_of(slot)
               : 0;
  }

  TS_INLINE Real* staged(int item, int slot) const {
    int offset = item * pitch;
    TS_UNROLL
    for (int earlier = 0; earlier < slot; ++earlier) offset += size_of(earlier);
    return reinterpret_cast<Real*>(ts_shared) + offset;
  }

  // The operands in slots [slot, end).
  template <int slot, int end>
  TS_INLINE void move_all() const {
    if constexpr (uses(TS_OPERATION, slot)) {
      if (size_of(slot)) move<slot, (slot < kInputs)>();
    }
    if constexpr (slot + 1 < end) move_all<slot + 1, end>();
  }

  template <int slot, bool inwards>
  TS_INLINE void move() const {
    const Strides& strides = job.strides[slot];
    const int rows = int(shape.rows_of(slot)), columns = shape.columns_of(slot);
    const int size = rows * columns;
    Real *const start = static_cast<Real*>(job.data[slot]) + first * strides.item, *const own =
                                                                                       staged(0,
                                                                                              slot);
    // Entry `index` of the block's items, if each lies by rows or by columns.
    const auto inside = [&](unsigned index, bool by_rows) -> Real& {
      const unsigned e = index % size;
      return own[index / size * pitch + (by_rows ? e : e % rows * columns + e / rows)];
    };
    const auto lies = [&](Index row, Index column) {
      return strides.item == size && (rows == 1 || strides.row == row) &&
             (columns == 1 || strides.column == column);
    };
    // Nearly all blocks come here, where a thread has several loads in flight.
    const auto move_dense = [&](bool by_rows) {
      constexpr int N = 16;
      TS_FOR (int done = 0; done < size; done += N) {
        Real values[N];
        const unsigned index = done * kThreads + threadIdx.x % kThreads;
        TS_FOR (int t = 0; t < smaller(N, size - done); ++t)
          values[t] = inwards ? start[index + t * kThreads] : inside(index + t * kThreads, by_rows);
        TS_FOR (int t = 0; t < smaller(N, size - done); ++t)
          (inwards ? inside(index + t * kThreads, by_rows) : start[index + t * kThreads]) =
              values[t];
      }
    };
    if (count == kThreads && lies(columns, 1)) return move_dense(true);
    if (count == kThreads && size > rows && size > columns && lies(1, rows))
      return move_dense(false);
#pragma unroll 1
    for (unsigned index = threadIdx.x; index < unsigned(count * size); index += kThreads) {
      Real& outside = start[index / size * strides.item + index % size / columns * strides.row +
                            index % columns * strides.column];
      inwards ? inside(index, true) = outside : outside = inside(index, true);
    }
  }
};

}  // namespace
}  // namespace ts

extern "C" __global__ void __launch_bounds__(ts::kThreads, 1)
    dense(const ts::ThreadArguments arguments) {
  using namespace ts;
  const Job& job = arguments.job;
  const Shape shape{TS_ROWS,      int(TS_COLUMNS), int(TS_SIDES),
                    int(TS_ROWS), kFirst,          bool(job.paired)};
  ThreadTeam<Real, TS_STOPS_EARLY> team;
  if (workspace_size<TS_OPERATION>(team, shape) > TS_WORKSPACE) __trap();
  const Index step = Index(gridDim.x) * blockDim.x;
  for (Index first = Index(blockIdx.x) * blockDim.x; first < job.batch; first += step) {
    const int count = int(smaller(job.batch - first, Index(blockDim.x))), own = threadIdx.x;
    const Stage stage{job, shape, first, count, int(arguments.pitch)};
    stage.move_all<0, kInputs>();
    __syncthreads();
    if (own < count) {
      Item<Real> item;
      item.default_rtol = Real(job.default_rtol);
      item.entry_eps = Real(job.entry_eps);
      TS_UNROLL
      for (int slot = 0; slot < kSlots; ++slot) {
        Real* data = stage.size_of(slot) ? stage.staged(own, slot) : nullptr;
        item.views[slot] = {data, shape.columns_of(slot), 1};
      }
      Real workspace[TS_WORKSPACE];
      job.rank[first + own] = solve_fully<TS_OPERATION>(team, item, shape, workspace);
    }
    __syncthreads();
    stage.move_all<kInputs, kSlots>();
    __syncthreads();
  }
}
