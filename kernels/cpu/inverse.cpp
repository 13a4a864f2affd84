// Drives the inverse kernel over a batch. Compiled for each instruction set and precision.
#include "../inverse/square_system.h"
#include "batch.h"
#include "product_team.h"

namespace ts {
namespace {

class InverseSolver {
  using Team = ProductTeam<TS_REAL>;

 public:
  using Entry = TS_REAL;

  InverseSolver(const Job& job, int operation, int threads)
      : operation_(operation), shape_{job.rows, int(job.columns), int(job.nrhs), int(job.rows)} {
    team_.threads = threads;
  }

  Index entries_needed() {
    Arena<Team> arena{nullptr, 0};
    SquareSystem<Team>(team_, Item<Entry>{}, operation_, shape_, arena);
    return arena.used;
  }

  Index solve(const Item<Entry>& item, Entry* memory) {
    Arena<Team> arena{memory, 0};
    return SquareSystem<Team>(team_, item, operation_, shape_, arena).run();
  }

 private:
  Team team_;
  const int operation_;
  const Shape shape_;
};

}  // namespace

Outcome TS_ISA::TS_KERNEL(int operation, const void* job, int threads) {
  return run_batch<OneAtATime<InverseSolver>>(*static_cast<const Job*>(job), operation, threads,
                                              true);
}

}  // namespace ts
