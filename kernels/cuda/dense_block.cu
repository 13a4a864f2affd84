// One warp or block per matrix. Rows stream through a chunk, so the height is not limited.
//
// Options: TS_REAL and TS_OPERATION.
#include "../dense/operations.h"
#include "block_team.h"

extern __shared__ __align__(16) unsigned char ts_shared[];

namespace ts {

struct BlockArguments {
  Job job;
  void* workspace;    // for gradients too large for shared memory: `entries` for each block
  long long entries;  // what the launcher allowed for one workspace
  int chunk, group_size;
};

}  // namespace ts

extern "C" __global__ void __launch_bounds__(256, 1) dense(const ts::BlockArguments arguments) {
  using namespace ts;
  using Real = TS_REAL;
  const Job& job = arguments.job;
  const Shape shape{job.rows, int(job.columns), int(job.nrhs), arguments.chunk};
  Real* shared = reinterpret_cast<Real*>(ts_shared);
  BlockTeam<Real> team(arguments.group_size, shared);
  if (workspace_size<TS_OPERATION>(team, shape) != arguments.entries) __trap();
  Real* workspace = shared + team.kMostWarps;
  if (TS_OPERATION == kGradient && arguments.workspace) {
    workspace = static_cast<Real*>(arguments.workspace) + blockIdx.x * arguments.entries;
  }
  for (Index index = blockIdx.x; index < job.batch; index += gridDim.x) {
    const Item<Real> item = item_in_place<Real>(job, index);
    const Index rank = solve_fully<TS_OPERATION>(team, item, shape, workspace);
    if (team.thread == 0) job.rank[index] = rank;
  }
}
