// gram/normal_equations.h on very tall matrices in single precision, with one correction.
//
// Each pass over the rows is a launch of many blocks, and each stage between two passes has one
// block for an item. Its workspace is in global memory, where it lasts from stage to stage. An item
// for which one correction is not enough is declined, and the tree of tall.h takes it.
#include "../gram/normal_equations.h"
#include "tall.h"

namespace ts {
namespace {

using Team = BlockTeam<float, kTiled>;
constexpr int kThreads = 256;

TS_INLINE int operation_of(const TallArguments& arguments) {
  return arguments.small.data[kDualOut] ? kGradient : kSolveTall;
}

TS_INLINE Shape shape_of(const TallArguments& arguments) {
  const Job& job = arguments.job;
  return {job.rows, int(job.columns), int(job.nrhs), int(arguments.chunk)};
}

// Calls f(equations, share) for an item, where `share` is a number that lasts.
template <class Passes, class F>
TS_INLINE void with_equations(Team& team, Passes passes, const TallArguments& arguments,
                              Index index, F f) {
  const Item<float> small = item_in_place<float>(arguments.small, index);
  Arena<Team> arena{static_cast<float*>(arguments.states) + index * arguments.state_entries, 0};
  const Matrix<Team> share = arena.take(1, 1);
  NormalEquations<Team, float, Passes> equations(team, passes, small, operation_of(arguments),
                                                 shape_of(arguments), arena);
  if (arena.used > arguments.state_entries) __trap();
  f(equations, share[0]);
}

// The Passes of a block that finds a sum made by other launches. It writes no rows.
template <class Entry>
struct Summed {
  Team& team;
  Entry entry;

  template <class F>
  TS_INLINE void sum(Matrix<Team> total, int rows, int length, F) const {
    // The only sum of one row is the test for heavy rows, which `judge` makes later.
    team.entries(rows, length, [&](int i, int j) { total(i, j) = rows > 1 ? entry(i, j) : 0; });
  }
  template <class F>
  TS_INLINE void each(F) const {}
};

// The sums of a pull have this many entries in a row, and as many rows as T has columns, padded,
// and one more.
TS_INLINE int pull_length(const TallArguments& arguments) {
  return whole_tiles(Chunk<Team, float>::unknowns_of(operation_of(arguments), shape_of(arguments)));
}

TS_INLINE double* partial_pull(const TallArguments& arguments, Index slab) {
  return arguments.partials +
         slab * (whole_tiles(arguments.job.columns) + 1) * pull_length(arguments);
}

// The Passes of a block that sums over its own slab, and leaves the result to be added up.
struct OwnSlab {
  Team& team;
  const TallArguments& arguments;

  template <class F>
  TS_INLINE void sum(Matrix<Team>, int rows, int length, F f) const {
    const Slab slab(arguments);
    const Item<float> item = item_in_place<float>(arguments.job, slab.item);
    Arena<Team> arena{reinterpret_cast<float*>(ts_shared) + team.kMostWarps, 0};
    const Matrix<Team> sums = arena.take(rows, length);
    Shape shape = shape_of(arguments);
    shape.nrhs = length;
    Chunk<Team, float> chunk(team, item, kSolveTall, shape, arena);
    clear(team, sums, rows, length);
    TS_FOR (chunk.start = slab.begin; chunk.start < slab.end; chunk.start += shape.chunk) {
      chunk.length = int(smaller(slab.end - chunk.start, arguments.chunk));
      f(chunk, sums);
    }
    double* const partial = partial_pull(arguments, blockIdx.x);
    team.entries(rows, length, [&](int i, int j) { partial[i * length + j] = sums(i, j); });
  }
};

}  // namespace
}  // namespace ts

// A block for each item. It factors the Gram matrix and solves once, if a bound admits the item.
extern "C" __global__ void __launch_bounds__(ts::kThreads, 1)
    solve_gram(const ts::TallArguments arguments) {
  using namespace ts;
  Team team(kThreads, 1);
  const Tiles tiles(arguments.job);
  const int size = arguments.job.columns;
  const double* const gram = arguments.gram + Index(blockIdx.x) * tiles.entries();
  const auto entry = [&](int i, int j) -> float {
    if (i == whole_tiles(size))
      i = j += size;  // This row has the squared norms of L.
    else if (i >= size)
      return 0;
    return i <= j && j < tiles.width ? float(gram[tiles.place(i, j)]) : 0;
  };
  with_equations(team, Summed<decltype(entry)>{team, entry}, arguments, blockIdx.x,
                 [&](auto& equations, float& share) {
                   const bool is_admitted = equations.factor();
                   if (is_admitted) equations.solve(true);
                   if (team.thread != 0) return;
                   share = equations.cholesky.share;
                   arguments.job.rank[blockIdx.x] = is_admitted ? size : kDeclined;
                 });
}

// A block for each slab. It sums T'W times the residual.
extern "C" __global__ void __launch_bounds__(ts::kThreads, 2)
    sum_pulls(const ts::TallArguments arguments) {
  using namespace ts;
  const Index index = Slab(arguments).item;
  if (arguments.job.rank[index] == kDeclined) return;
  Team team(kThreads, 8);
  with_equations(team, OwnSlab{team, arguments}, arguments, index,
                 [&](auto& equations, float) { equations.template sum_pull<true>(); });
}

// A block for each item. It corrects the solution, and leaves the triangle for `judge`.
extern "C" __global__ void __launch_bounds__(ts::kThreads, 1)
    correct(const ts::TallArguments arguments) {
  using namespace ts;
  if (arguments.job.rank[blockIdx.x] == kDeclined) return;
  Team team(kThreads, 1);
  const int size = arguments.job.columns, length = pull_length(arguments);
  const auto entry = [&](int i, int j) {
    double sum = 0;
#pragma unroll 8
    for (int slab = 0; slab < arguments.slabs; ++slab)
      sum += partial_pull(arguments, blockIdx.x * arguments.slabs + slab)[i * length + j];
    return float(sum);
  };
  with_equations(team, Summed<decltype(entry)>{team, entry}, arguments, blockIdx.x,
                 [&](auto& equations, float share) {
                   equations.cholesky.share = share;
                   if (equations.refine(true, share * share)) {
                     if (team.thread == 0) arguments.job.rank[blockIdx.x] = kDeclined;
                     return;
                   }
                   equations.write_results();
                   const Item<float> small = item_in_place<float>(arguments.small, blockIdx.x);
                   const Matrix<Team> R = equations.cholesky.triangle.R;
                   team.entries(size + 1, size + arguments.job.nrhs, [&](int i, int j) {
                     (j < size ? small[kMatrix](i, j) : small[kLongSide](i, j - size)) =
                         i <= j && j < size ? R(i, j) : 0;
                   });
                 });
}
