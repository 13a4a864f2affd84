// One thread per tiny matrix, with the workspace in registers.
//
// Options: TS_REAL, TS_OPERATION, the shape TS_ROWS, TS_COLUMNS and TS_NRHS, and TS_WORKSPACE.
// With TS_STOPS_EARLY it declines all but plain items of full rank, and larger matrices fit.
#define TS_FIXED_SHAPE
#include "../dense/operations.h"
#include "../dense/thread_team.h"
#include "stage.h"

namespace ts {
namespace {

struct Layout : Shape {
  // Whether a job that fits one thread can have this operand. Code for the others is left out.
  static TS_INLINE constexpr bool uses(int slot) {
    constexpr int operation = TS_OPERATION;
    if (slot == kMatrix || slot == kRidge || slot == kRtol || slot == kAtol) return true;
    if (operation == kPinv) return slot == kMatrixOut;
    if (operation == kGradient)
      return slot < kResiduals && slot != kScratch && slot != kCouplingOut;
    if (slot == kResiduals) return true;
    if (operation == kSolveWide) return slot == kShortSide || slot == kLongOut;
    return slot == kLongSide || slot == kWeights || slot == kShortOut;
  }
};

}  // namespace
}  // namespace ts

extern "C" __global__ void __launch_bounds__(ts::kThreads, 1)
    dense(const ts::ThreadArguments arguments) {
  using namespace ts;
  const Job& job = arguments.job;
  const Shape shape{TS_ROWS, int(TS_COLUMNS), int(TS_NRHS), int(TS_ROWS), kFirst, bool(job.paired)};
  ThreadTeam<Real, TS_STOPS_EARLY> team;
  if (workspace_size<TS_OPERATION>(team, shape) > TS_WORKSPACE) __trap();
  const Index step = Index(gridDim.x) * blockDim.x;
  for (Index first = Index(blockIdx.x) * blockDim.x; first < arguments.job.batch; first += step) {
    const Stage<Layout> stage(arguments, {shape}, first);
    if (stage.enter()) {
      Real workspace[TS_WORKSPACE];
      job.rank[first + threadIdx.x] =
          solve_fully<TS_OPERATION>(team, stage.own_item(), shape, workspace);
    }
    stage.leave();
  }
}
