// The steps of preconditioned conjugate gradients on a Laplacian, each across the whole grid.
// torchsketch/graph/iterative/_grid.py launches them, and _tiles.py there lays out the matrices.
//
// A panel is 32 right-hand sides. A team of 8 threads takes one row of a panel, and a block a tile
// of up to 32 rows. All teams share the row of a tile that has only one, so a hub delays nobody.
// The graph is `copies` weightings side by side, each with its own step lengths.
//
// Options: TS_REAL.
#include "../graph/probes.h"
#include "block.h"

namespace ts {
namespace {

using Real = TS_REAL;

constexpr int kPanel = 32, kOwnLanes = 4, kTeam = kPanel / kOwnLanes, kTeams = 32;

// A thread's lanes.
struct Pack : Run<Real, kOwnLanes> {
  template <class F>
  static TS_INLINE Pack of(F f) {
    Pack x;
    TS_UNROLL
    for (int k = 0; k < kOwnLanes; ++k) x.at[k] = f(k);
    return x;
  }
};

#define TS_ENTRYWISE(op)                                        \
  TS_INLINE Pack operator op(const Pack& a, const Pack& b) {    \
    return Pack::of([&](int k) { return a.at[k] op b.at[k]; }); \
  }
TS_ENTRYWISE(+)
TS_ENTRYWISE(-)
TS_ENTRYWISE(*)

TS_INLINE Pack operator*(Real a, const Pack& b) {
  return Pack::of([&](int k) { return a * b.at[k]; });
}

}  // namespace

enum GridOperation {
  // Over one stage of the factor.
  kSweepUp,    // r -= step z; z = r + the lower triangle times z
  kSweepDown,  // z = z / d + the upper triangle times z; x += step p; p = z + turn p
  // Over the adjacency matrix.
  kProbes,    // r = A' sqrt(W) times random signs
  kMultiply,  // z = L p, and each tile's part of p'Lp
  kEnergy,    // each tile's part of r'z, from the upward sweep
  kLastStep,  // x += step p
  kAverage,   // z = D^-1 W x
  // Over the parts of each copy.
  kSetGoal,
  kSetStep,
  kSetTurn,
};

// What each lane of each copy keeps from step to step. The host reads the first two.
enum Scalar { kEnergyNow, kGoal, kStep, kTurn };

struct TiledRows {
  const int* tiles;  // the first row of each
  const long long* starts;
  const int* columns;
  const Real* values;
  const int* nodes;   // that of each row
  const int* places;  // the row of z that it writes: its node's, or a spare one
};

struct GridArguments {
  unsigned long long key;
  long long copies, nodes, edges;  // the last two of one copy
  long long height;                // the rows of a panel: all nodes, and the spare ones
  long long first, count, panels;  // `first` is a multiple of 32
  long long pair_count;
  double tolerance;     // on the error in the energy norm, relative to the solution
  Real *x, *r, *p, *z;  // panels x height x 32
  Real* scalars;        // 4 x panels x copies x 32
  Real* parts;          // panels x the adjacency's tiles x 32
  unsigned* words;      // panels x (edges + 4)
  const int* pairs;
  Real* distances;
  const Real *inverses, *inverse_degrees;
  const int* signed_edges;
  const int* tiles_of_copies;  // the first of the adjacency's tiles in each
  TiledRows rows;
  long long operation, first_tile, tile_count;
  // Merged levels take two stages. The first reads a node's own entry, and the second writes it.
  long long opens, closes;
};

namespace {

// A thread's lanes of one panel.
struct Lanes {
  const GridArguments& job;
  const int panel;
  const int team = threadIdx.x / kTeam, member = threadIdx.x % kTeam;

  TS_INLINE Pack& at(Real* vectors, Index row) const {
    return reinterpret_cast<Pack*>(vectors)[row * kTeam + member];
  }
  TS_INLINE Pack& of(Real* vectors, int node) const {
    return at(vectors, panel * job.height + node);
  }
  TS_INLINE Pack& scalar(Scalar which, int copy) const {
    return at(job.scalars, (which * job.panels + panel) * job.copies + copy);
  }

  // Only the first team gets the sum. Each sum of a kernel has its own `area` of shared memory.
  TS_INLINE Pack over_teams(Pack part, int area) const {
    Real* all = reinterpret_cast<Real*>(ts_shared) + area * kTeams * kPanel;
    at(all, team) = part;
    __syncthreads();
    if (team > 0) return part;
    TS_INNER_FOR (int other = 1; other < kTeams; ++other) part = part + at(all, other);
    return part;
  }
};

// A team's row of its block's tile.
struct Row : Lanes {
  int tile, row, node;
  bool is_shared;
  // Whether this team reads and writes the node's own entries.
  bool leads;
  Index begin, end;

  TS_INLINE explicit Row(const GridArguments& arguments)
      : Lanes{arguments, int(blockIdx.x / unsigned(arguments.tile_count))} {
    tile = int(job.first_tile + blockIdx.x % unsigned(job.tile_count));
    const int first = job.rows.tiles[tile], length = job.rows.tiles[tile + 1] - first;
    is_shared = length == 1, leads = team < length;
    row = first + (leads ? team : 0), node = job.rows.nodes[row];
    begin = job.rows.starts[row] + (is_shared ? team : 0);
    end = leads || is_shared ? job.rows.starts[row + 1] : begin;
  }

  TS_INLINE Pack own(Scalar which) const { return scalar(which, node / int(job.nodes)); }

  template <class F>
  TS_INLINE Pack sum(F term) const {
    Pack total{};
    const int stride = is_shared ? kTeams : 1, length = int(end - begin);
    const int count = is_shared ? (length + kTeams - 1) / kTeams : length;
    TS_INNER_FOR (int i = 0; i < count; ++i) {
      const Index e = begin + i * stride;
      total = total + term(job.rows.values[e], job.rows.columns[e], e);
    }
    return is_shared ? over_teams(total, 0) : total;
  }

  TS_INLINE void add_to_parts(Pack part) const {
    const Pack total = over_teams(part, 1);
    if (team == 0) at(job.parts, panel * job.tile_count + tile) = total;
  }

  TS_INLINE void sweep() const {
    Pack y = sum([&](Real share, int a, Index) { return share * of(job.z, a); });
    if (!leads) return;
    const bool is_upward = job.operation == kSweepUp;
    if (job.opens && is_upward) {
      y = y + (of(job.r, node) = of(job.r, node) - own(kStep) * of(job.z, node));
    } else if (job.opens) {
      y = y + job.inverses[node] * of(job.z, node);
    }
    if (job.closes && !is_upward) {
      const Pack p = of(job.p, node), x = of(job.x, node) + own(kStep) * p, turn = own(kTurn);
      of(job.x, node) = x, of(job.p, node) = y + turn * p;
    }
    of(job.z, job.rows.places[row]) = y;
  }

  TS_INLINE void probes() const {
    const unsigned* words = job.words + panel * (job.edges + 4);
    const Pack currents = sum([&](Real weight, int, Index e) {
      const unsigned bits = signs_of_arc(words, job.signed_edges[e]) >> member * kOwnLanes;
      return square_root(weight) * Pack::of([&](int k) { return bits >> k & 1 ? -1 : 1; });
    });
    const Index used = job.count - panel * kPanel - member * kOwnLanes;
    if (leads) of(job.r, node) = Pack::of([&](int k) { return k < used ? currents.at[k] : 0; });
  }

  // Differences come first, so a large common potential costs no accuracy.
  TS_INLINE void multiply() const {
    const Pack p = of(job.p, node);
    Pack work{};
    const Pack outflow = sum([&](Real weight, int a, Index) {
      const Pack drop = p - of(job.p, a), flow = weight * drop;
      work = work + flow * drop;
      return flow;
    });
    if (leads) of(job.z, node) = outflow;
    add_to_parts(Real(0.5) * work);
  }

  TS_INLINE void energy() const {
    const Pack y = of(job.z, node);
    add_to_parts(leads ? job.inverses[node] * y * y : Pack{});
  }

  TS_INLINE void last_step() const {
    if (leads) of(job.x, node) = of(job.x, node) + own(kStep) * of(job.p, node);
  }

  TS_INLINE void average() const {
    const Pack x = of(job.x, node);
    const Pack pull = sum([&](Real weight, int a, Index) { return weight * (of(job.x, a) - x); });
    if (leads) of(job.z, node) = x + job.inverse_degrees[node] * pull;
  }
};

// A lane that has converged takes no further step.
TS_INLINE void set_scalars(const GridArguments& job) {
  const Lanes lanes{job, int(blockIdx.x / unsigned(job.copies))};
  const int copy = blockIdx.x % unsigned(job.copies), end = job.tiles_of_copies[copy + 1];
  Pack sum{};
  TS_INNER_FOR (int tile = job.tiles_of_copies[copy] + lanes.team; tile < end; tile += kTeams) {
    sum = sum + lanes.at(job.parts, lanes.panel * job.tile_count + tile);
  }
  sum = lanes.over_teams(sum, 0);
  if (lanes.team > 0) return;
  const Pack energy = lanes.scalar(kEnergyNow, copy), goal = lanes.scalar(kGoal, copy);
  const auto ratio = [&](Pack a, Pack b) {
    return Pack::of([&](int k) { return energy.at[k] <= goal.at[k] ? 0 : a.at[k] / b.at[k]; });
  };
  if (job.operation == kSetStep) {
    lanes.scalar(kStep, copy) = ratio(energy, sum);
    return;
  }
  if (job.operation == kSetGoal)
    lanes.scalar(kGoal, copy) = Real(job.tolerance * job.tolerance) * sum;
  lanes.scalar(kTurn, copy) = ratio(sum, energy);
  lanes.scalar(kEnergyNow, copy) = sum;
}

// The squared distance between two rows of x, over all panels. A team takes a pair.
TS_INLINE void distances(const GridArguments& job) {
  const Index pair = Index(blockIdx.x) * kTeams + threadIdx.x / kTeam;
  const int* ends = job.pairs + 2 * smaller(pair, job.pair_count - 1);
  Pack squares{};
  TS_INNER_FOR (int panel = 0; panel < job.panels; ++panel) {
    const Lanes lanes{job, panel};
    const Pack difference = lanes.of(job.x, ends[0]) - lanes.of(job.x, ends[1]);
    squares = squares + difference * difference;
  }
  Real sum = (squares.at[0] + squares.at[1]) + (squares.at[2] + squares.at[3]);
  for (int step = kTeam / 2; step > 0; step /= 2) sum += __shfl_xor_sync(0xffffffffu, sum, step);
  if (pair < job.pair_count && threadIdx.x % kTeam == 0) job.distances[pair] = sum;
}

}  // namespace
}  // namespace ts

extern "C" __global__ void __launch_bounds__(256) graph_sweep(const ts::GridArguments job) {
  ts::Row(job).sweep();
}

extern "C" __global__ void __launch_bounds__(256) graph_pass(const ts::GridArguments job) {
  const ts::Row row(job);
  if (job.operation == ts::kProbes) row.probes();
  if (job.operation == ts::kMultiply) row.multiply();
  if (job.operation == ts::kEnergy) row.energy();
  if (job.operation == ts::kLastStep) row.last_step();
  if (job.operation == ts::kAverage) row.average();
}

extern "C" __global__ void __launch_bounds__(256) graph_scalars(const ts::GridArguments job) {
  ts::set_scalars(job);
}

extern "C" __global__ void __launch_bounds__(256) graph_words(const ts::GridArguments job) {
  const ts::Index blocks = (job.edges + 3) / 4,
                  own = ts::Index(blockIdx.x) * blockDim.x + threadIdx.x;
  const ts::Index panel = own / blocks;
  if (panel >= job.panels) return;
  unsigned* words = job.words + panel * (job.edges + 4);
  ts::draw_four_words(words, own % blocks, job.first + panel * ts::kPanel, job.key);
}

extern "C" __global__ void __launch_bounds__(256) graph_distances(const ts::GridArguments job) {
  ts::distances(job);
}
