// The class that carries out each Operation. Its constructor lays out the workspace.
#pragma once

#include "compress.h"
#include "gradient.h"
#include "solvers.h"

namespace ts {
namespace {

template <int operation, class Team>
TS_INLINE auto make_solver(Team& team, const Item<ValueOf<Team>>& item, Shape shape,
                           Arena<Team>& arena) {
  if constexpr (operation == kPinv) return Pinv<Team>(team, item, shape, arena);
  if constexpr (operation == kSolveTall) return SolveTall<Team>(team, item, shape, arena);
  if constexpr (operation == kSolveWide) return SolveWide<Team>(team, item, shape, arena);
  if constexpr (operation == kGradient) return Gradient<Team>(team, item, shape, arena);
  if constexpr (operation == kCompress) return Compress<Team>(team, item, shape, arena);
}

// Solves one item in `memory`, and returns its rank or asks for another attempt.
template <int operation, class Team>
TS_INLINE ValueOf<Team> solve_item(Team& team, const Item<ValueOf<Team>>& item, Shape shape,
                                   ValueOf<Team>* memory) {
  Arena<Team> arena{memory, 0};
  return make_solver<operation>(team, item, shape, arena).run();
}

// The same for a team with one item, through as many attempts as that needs.
template <int operation, class Team>
TS_INLINE Index solve_fully(Team& team, const Item<ValueOf<Team>>& item, Shape shape,
                            ValueOf<Team>* memory) {
  // Later attempts take derivatives from Q, which is gone once a matrix has been compressed.
  const bool has_one_attempt =
      team.stops_early || operation == kCompress || (operation == kGradient && shape.compressed);
  for (;;) {
    // Otherwise every address in the workspace would be kept in a register from here to the end.
    if (Team::has_one_item && !team.stops_early) shape = opaque(shape);
    const int rank = int(solve_item<operation>(team, item, shape, memory));
    if (has_one_attempt || rank >= kDeclined) return larger(rank, kDeclined);
    shape.attempt = Attempt(kDeclined - rank);
  }
}

// How many entries of memory that takes.
template <int operation, class Team>
TS_INLINE Index workspace_size(Team& team, Shape shape) {
  Arena<Team> arena{nullptr, 0};
  const Item<ValueOf<Team>> item{};
  make_solver<operation>(team, item, shape, arena);
  return arena.used;
}

}  // namespace
}  // namespace ts
