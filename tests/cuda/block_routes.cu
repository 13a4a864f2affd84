// Instantiates the Gram and inverse arithmetic on a CUDA block, to show that it compiles there.
#include "../../kernels/cuda/block_team.h"
#include "../../kernels/gram/normal_equations.h"
#include "../../kernels/inverse/solvers.h"

extern "C" __global__ void __launch_bounds__(256, 1) routes(const ts::Job job, int operation) {
  using namespace ts;
  using Team = BlockTeam<TS_WORK, kCompact>;
  const Shape shape{job.rows, int(job.columns), int(job.nrhs), 64};
  const Item<TS_REAL> item = item_in_place<TS_REAL>(job, blockIdx.x);
  TS_WORK* shared = reinterpret_cast<TS_WORK*>(ts_shared);
  Team team(256, 8);
  Arena<Team> arena{shared + team.kMostWarps, 0};
#if TS_SQUARE
  job.rank[blockIdx.x] = operation == kPinv ? SquareInverse<Team>(team, item, shape, arena).run()
                                            : SquareSolve<Team>(team, item, shape, arena).run();
#else
  using Passes = OneSlab<Team, TS_REAL>;
  Passes passes(team, item, operation, shape, arena);
  job.rank[blockIdx.x] =
      NormalEquations<Team, TS_REAL, Passes>(team, passes, item, operation, shape, arena).run();
#endif
}
