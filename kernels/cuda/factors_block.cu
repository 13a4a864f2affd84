// A team of threads decomposes each matrix: part of a warp, or a block.
//
// Options: TS_REAL, TS_OPERATION, TS_IS_GRADIENT, TS_COMPLEX, the team's TS_THREADS and TS_GROUP,
// and whether its workspace is TS_GLOBAL. One kernel serves all shapes with such a team.
#include "../factors/gradients.h"
#include "block_team.h"

namespace ts {

struct FactorArguments {
  Job job;
  void* workspace;                                 // if it is global: `entries` for each team
  long long entries;                               // what the launcher allowed for one workspace
  long long operation, threads, group, is_global;  // as in the options
};

}  // namespace ts

extern "C" __global__ void __launch_bounds__(256, 1) factors(const ts::FactorArguments arguments) {
  using namespace ts;
  using Real = TS_REAL;
  const Job& job = arguments.job;
  const FactorShape shape{int(job.rows), int(job.columns)};
  BlockTeam<Real> team(TS_THREADS, TS_GROUP);
  if (factor_workspace<TS_IS_GRADIENT, TS_COMPLEX>(team, TS_OPERATION, shape) > arguments.entries)
    __trap();

  const unsigned teams = blockDim.x / team.threads, own = threadIdx.x / team.threads;
  const Index first = Index(blockIdx.x) * teams + own, step = Index(gridDim.x) * teams;
  Real* workspace = TS_GLOBAL ? static_cast<Real*>(arguments.workspace) + first * arguments.entries
                              : reinterpret_cast<Real*>(ts_shared) + team.kMostWarps +
                                    own * int(arguments.entries);
  for (Index index = first; index < job.batch; index += step)
    factor_item<TS_IS_GRADIENT, TS_COMPLEX>(team, item_in_place<Real>(job, index), TS_OPERATION,
                                            shape, workspace);
}
