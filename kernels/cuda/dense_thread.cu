// One thread per tiny matrix, with the workspace in registers.
//
// A block moves its operands through shared memory, so that global accesses are coalesced.
// Options: TS_REAL, TS_OPERATION, the shape TS_ROWS, TS_COLUMNS and TS_SIDES, and TS_WORKSPACE.
#define TS_FIXED_SHAPE
#include "../dense/operations.h"
#include "thread_team.h"

extern __shared__ __align__(16) unsigned char ts_shared[];

namespace ts {
namespace {

using Real = TS_REAL;

// Whether a job that fits one thread can have this operand. Code for the others is left out.
TS_INLINE constexpr bool uses(int operation, int slot) {
  if (slot == kMatrix || slot == kRidge || slot == kRtol || slot == kAtol) return true;
  if (operation == kPinv) return slot == kMatrixOut;
  if (operation == kGradient) return slot != kResiduals && slot != kScratch;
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

  template <bool inwards>
  TS_INLINE void move(int slot) const {
    if (!size_of(slot)) return;
    const Strides& strides = job.strides[slot];
    const int rows = int(shape.rows_of(slot)), columns = shape.columns_of(slot);
    const bool by_rows = strides.column == 1;
#pragma unroll 1
    for (int index = threadIdx.x; index < count * rows * columns; index += blockDim.x) {
      const int item = index / (rows * columns), e = index % (rows * columns);
      const int i = by_rows ? e / columns : e % rows, j = by_rows ? e % columns : e / rows;
      Real& outside = static_cast<Real*>(
          job.data[slot])[(first + item) * strides.item + i * strides.row + j * strides.column];
      Real& inside = staged(item, slot)[i * columns + j];
      (inwards ? inside : outside) = inwards ? outside : inside;
    }
  }
};

}  // namespace

struct ThreadArguments {
  Job job;
  long long pitch;  // odd, so that threads use different banks
};

}  // namespace ts

extern "C" __global__ void __launch_bounds__(64, 1) dense(const ts::ThreadArguments arguments) {
  using namespace ts;
  const Job& job = arguments.job;
  const Shape shape{TS_ROWS, int(TS_COLUMNS), int(TS_SIDES), int(TS_ROWS)};
  ThreadTeam<Real> team;
  if (workspace_size<TS_OPERATION>(team, shape) > TS_WORKSPACE) __trap();
  const Index step = Index(gridDim.x) * blockDim.x;
  for (Index first = Index(blockIdx.x) * blockDim.x; first < job.batch; first += step) {
    const int count = int(smaller(job.batch - first, Index(blockDim.x))), own = threadIdx.x;
    const Stage stage{job, shape, first, count, int(arguments.pitch)};
    TS_UNROLL
    for (int slot = 0; slot < kInputs; ++slot) stage.move<true>(slot);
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
      const Index rank = solve_fully<TS_OPERATION>(team, item, shape, workspace);
      job.rank[first + own] = rank;
    }
    __syncthreads();
    TS_UNROLL
    for (int slot = kInputs; slot < kSlots; ++slot) stage.move<false>(slot);
    __syncthreads();
  }
}
