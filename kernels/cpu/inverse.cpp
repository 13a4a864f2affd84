// Drives the inverse kernel over a batch. Compiled for each instruction set and precision.
#include "../inverse/solvers.h"
#include "batch.h"
#include "product_team.h"

namespace ts {
namespace {

template <template <class> class Operation>
class InverseSolver {
  using Team = ProductTeam<TS_REAL>;

 public:
  using Entry = TS_REAL;

  InverseSolver(const Job& job, int, int threads, Watch&)
      : shape_{job.rows, int(job.columns), int(job.nrhs), int(job.rows)} {
    team_.threads = threads;
  }

  Index entries_needed() {
    Arena<Team> arena{nullptr, 0};
    Operation<Team>(team_, Item<Entry>{}, shape_, arena);
    return arena.used;
  }

  Index solve(const Item<Entry>& item, Entry* memory) {
    Arena<Team> arena{memory, 0};
    return Operation<Team>(team_, item, shape_, arena).run();
  }

 private:
  Team team_;
  const Shape shape_;
};

}  // namespace

Outcome TS_ISA::TS_KERNEL(int operation, const void* data, int threads) {
  const Job& job = *static_cast<const Job*>(data);
  return operation == kPinv
             ? run_batch<OneAtATime<InverseSolver<SquareInverse>>>(job, operation, threads, true)
             : run_batch<OneAtATime<InverseSolver<SquareSolve>>>(job, operation, threads, true);
}

}  // namespace ts
