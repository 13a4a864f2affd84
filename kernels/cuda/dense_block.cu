// A team of threads for each matrix: part of a warp, or a block. Rows stream through a chunk, so
// the height is not limited.
//
// Options: TS_REAL, TS_OPERATION, TS_BUILD, and whether the workspace is TS_GLOBAL. Registers must
// allow TS_RESIDENT blocks of TS_BLOCK threads. The others name a field of the arguments, or in a
// kernel that stops early are its value: TS_THREADS, TS_GROUP, TS_HELD, TS_STREAMS, TS_STOPS_EARLY,
// TS_COLUMNS, TS_NRHS and TS_IMAGINARY.
#include "../dense/operations.h"
#include "block_team.h"

namespace ts {

struct BlockArguments {
  Job job;
  void* workspace;             // if it is global: `entries` for each team
  long long entries;           // what the launcher allowed for one workspace
  long long slabs, slab_rows;  // kCompress takes each slab of an item's rows on its own
  long long threads, group, held, streams, is_global, stops_early;
};

namespace {

using Real = TS_REAL;
using Team = BlockTeam<Real, TS_BUILD>;

TS_INLINE void compress_slab(Team& team, const BlockArguments& arguments, Shape shape, Index index,
                             Real* workspace) {
  const unsigned slabs = arguments.slabs, slab = unsigned(index) % slabs;
  const Index* const ranks = arguments.job.rank;  // if tall_refine.cu has had a try
  if (ranks && ranks[unsigned(index) / slabs] != kDeclined) return;
  const Index first = slab * arguments.slab_rows, first_out = slab * (shape.columns + 1);
  Item<Real> item = item_in_place<Real>(arguments.job, unsigned(index) / slabs);
  TS_UNROLL
  for (int slot = 0; slot < kSlots; ++slot) {
    if (item.has(Slot(slot)))
      item.views[slot] = item.views[slot].from_row(slot < kInputs ? first : first_out);
  }
  shape.rows = smaller(arguments.job.rows - first, arguments.slab_rows);
  solve_fully<TS_OPERATION>(team, item, shape, workspace);
}

// Addresses in a global workspace take two registers each, which leaves too few for the item's own.
// Shared memory is nearly empty then, so the item is kept there.
TS_INLINE const Item<Real>& in_shared_memory(const Team& team, const Item<Real>& item) {
  static_assert(sizeof item <= 512, "raise _ITEM_BYTES in cuda/_dense_tiers.py");
  Item<Real>& kept = reinterpret_cast<Item<Real>*>(
      ts_shared + Team::kMostWarps * sizeof(Real))[team.place_in_block()];
  team.wait();
  team.spread(1, [&](int) { kept = item; });
  return kept;
}

// The first of the items index, index + step, ... that is declined. Each thread looks at several
// at a time, so that their loads overlap.
TS_INLINE Index next_declined(const Team& team, const Job& job, Index index, Index step) {
  constexpr int kLoads = 8;
  const int span = kLoads * team.threads;
  TS_FOR (; index < job.batch; index += span * step) {
    int from_end = 0;
    TS_UNROLL
    for (int load = kLoads - 1; load >= 0; --load) {
      const int place = load * team.threads + team.thread;
      const Index own = index + place * step;
      // Past the end it reads an item of its own team, as others may be writing theirs.
      if ((job.rank[own < job.batch ? own : index] == kDeclined) & (own < job.batch))
        from_end = span - place;
    }
    from_end = int(team.team_max(from_end));
    if (from_end) return index + (span - from_end) * step;
  }
  return index;
}

}  // namespace
}  // namespace ts

extern "C" __global__ void __launch_bounds__(TS_BLOCK, TS_RESIDENT)
    dense(const ts::BlockArguments arguments) {
  using namespace ts;
  const Job& job = arguments.job;
  Team team(TS_THREADS, TS_GROUP, TS_HELD, TS_STREAMS, TS_STOPS_EARLY);
  // A pseudoinverse that is one chunk moves nothing but its two matrices.
  if (TS_OPERATION == kPinv) team.imaginary = TS_IMAGINARY;
  const int chunk = TS_GROUP * TS_HELD;
  const Index rows = TS_STREAMS ? job.rows : smaller(int(job.rows), chunk);
  const Shape shape{rows,   int(TS_COLUMNS),  int(TS_NRHS),        chunk,
                    kFirst, bool(job.paired), bool(job.compressed)};
  if (workspace_size<TS_OPERATION>(team, shape) > arguments.entries) __trap();
  if (team.held > team.kMostHeld) __trap();

  const Index first = team.number(), step = team.team_count();
  Real* workspace = team.workspace(TS_GLOBAL, arguments.workspace, arguments.entries);
  const Index count = job.batch * arguments.slabs;
  for (Index index = first;; index += step) {
    if (!team.stops_early) {
      if (job.resumes) index = next_declined(team, job, index, step);
      // The teams of a warp start their items together, so that they mostly share instructions.
      if (!__ballot_sync(Team::mask_of(smaller(blockDim.x, 32u)), index < count)) return;
    }
    if (index < count) {
      if constexpr (TS_OPERATION == kCompress) {
        compress_slab(team, arguments, shape, index, workspace);
      } else {
        const Item<Real> item = item_in_place<Real>(job, index);
        const Index rank = solve_fully<TS_OPERATION>(
            team, TS_GLOBAL ? in_shared_memory(team, item) : item, shape, workspace);
        if (team.thread == 0) job.rank[index] = team.imaginary && rank > 0 ? rank / 2 : rank;
      }
    }
    // Such a kernel has a team for each item. The state of a loop would cost it registers.
    if (team.stops_early) return;
  }
}
