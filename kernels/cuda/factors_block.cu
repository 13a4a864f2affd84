// A team of threads decomposes each matrix: part of a warp, or a block.
//
// Options: TS_REAL, TS_IS_GRADIENT, TS_COMPLEX, the operations from TS_FIRST to TS_LAST, and
// whether the workspace is TS_GLOBAL. TS_THREADS and TS_GROUP are the team's sizes, or in a general
// kernel name fields of the arguments. No kernel depends on the shape.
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
  // The limits let the compiler leave out the code of the other operations.
  const int operation =
      TS_FIRST == TS_LAST ? TS_FIRST : larger(smaller(int(arguments.operation), TS_LAST), TS_FIRST);
  BlockTeam<Real> team(TS_THREADS, TS_GROUP);
  if (factor_workspace<TS_IS_GRADIENT, TS_COMPLEX>(team, operation, shape) > arguments.entries)
    __trap();

  const Index first = team.number(), step = team.team_count();
  Real* workspace = team.workspace(TS_GLOBAL, arguments.workspace, arguments.entries);
  for (Index index = first; index < job.batch; index += step)
    factor_item<TS_IS_GRADIENT, TS_COMPLEX>(team, item_in_place<Real>(job, index), operation, shape,
                                            workspace);
}
