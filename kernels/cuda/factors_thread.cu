// One thread decomposes each tiny matrix, with the workspace in registers.
//
// Options: TS_REAL, TS_OPERATION, TS_IS_GRADIENT, TS_COMPLEX, the shape TS_ROWS and TS_COLUMNS,
// TS_WORKSPACE, and TS_SLOTS, which has a bit for each operand that may be present.
#define TS_FIXED_SHAPE
#include "../dense/thread_team.h"
#include "../factors/gradients.h"
#include "stage.h"

namespace ts {
namespace {

struct Layout : FactorShape {
  static TS_INLINE constexpr bool uses(int slot) { return TS_SLOTS >> slot & 1; }
};

}  // namespace
}  // namespace ts

extern "C" __global__ void __launch_bounds__(ts::kThreads, 1)
    factors(const ts::ThreadArguments arguments) {
  using namespace ts;
  const FactorShape shape{int(TS_ROWS), int(TS_COLUMNS)};
  ThreadTeam<Real, false> team;
  if (factor_workspace<TS_IS_GRADIENT, TS_COMPLEX>(team, TS_OPERATION, shape) > TS_WORKSPACE)
    __trap();
  const Index step = Index(gridDim.x) * blockDim.x;
  for (Index first = Index(blockIdx.x) * blockDim.x; first < arguments.job.batch; first += step) {
    const Stage<Layout> stage(arguments, {shape}, first);
    if (stage.enter()) {
      Real workspace[TS_WORKSPACE];
      factor_item<TS_IS_GRADIENT, TS_COMPLEX>(team, stage.own_item(), TS_OPERATION, shape,
                                              workspace);
    }
    stage.leave();
  }
}
