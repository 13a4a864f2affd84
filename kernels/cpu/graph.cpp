// Preconditioned conjugate gradients on a Laplacian: a panel of right-hand sides to a thread, one
// in each lane. Compiled for each instruction set and precision.
#include "../graph/probes.h"
#include "entry.h"
#include "graph_job.h"
#include "graph_line.h"
#include "threads.h"
#include "watch.h"

namespace ts {
namespace {

using Real = TS_REAL;
using T = Line<Real>;

// The rows of one copy.
struct Rows {
  const Index* starts;
  const int* columns;
  const Real* values;
  Index last_entry;

  Rows(const SparseRows& all, Index first, Index count)
      : starts(all.starts + first),
        columns(all.columns),
        values(static_cast<const Real*>(all.values)),
        last_entry(starts[count] - 1) {}

  template <class F>
  TS_INLINE T sum(Index v, F term) const {
    T total{};
    for (Index e = starts[v], end = starts[v + 1]; e < end; ++e)
      total += term(values[e], columns[e], e);
    return total;
  }

  // Fetches what a later entry than e will gather from x.
  TS_INLINE void prefetch(const T* x, Index e) const {
    __builtin_prefetch(x + columns[smaller(e + 64, last_entry)]);
  }
};

struct Panel {
  const GraphJob& job;
  Watch& watch;
  const Index worker, copy;
  const Index first;  // within the job
  const Index nodes = job.nodes;
  const Rows adjacency{job.adjacency, copy * nodes, nodes}, lower{job.lower, copy * nodes, nodes},
      upper{job.upper, copy * nodes, nodes};
  const Real* const inverses = static_cast<const Real*>(job.inverses) + copy * nodes;
  T* const x = static_cast<T*>(job.workspace) + worker * 4 * nodes;
  T *const r = x + nodes, *const p = r + nodes, *const z = p + nodes;

  // The two sweeps that make z the factor's inverse times residual(v). The first returns r'z.
  // Panels rarely fit in cache, so the other vector updates ride along with them.
  template <class F>
  TS_INLINE T sweep_up(F residual) const {
    T energy{};
    for (Index v = 0; v < nodes; ++v) {
      const T y = z[v] = residual(v) + lower.sum(v, [&](Real share, int a, Index e) {
        lower.prefetch(z, e);
        return share * z[a];
      });
      energy += y * inverses[v] * y;
    }
    return energy;
  }

  template <class F>
  TS_INLINE void sweep_down(F finished) const {
    for (Index v = nodes - 1; v >= 0; --v) {
      z[v] =
          z[v] * inverses[v] + upper.sum(v, [&](Real share, int a, Index) { return share * z[a]; });
      finished(v);
    }
  }

  // z = L p. Returns p'Lp. Differences come first, so a large common potential costs no accuracy.
  TS_INLINE T multiply() const {
    T work{};
    for (Index v = 0; v < nodes; ++v) {
      const T own = p[v];
      T part{};
      z[v] = adjacency.sum(v, [&](Real weight, int a, Index e) {
        adjacency.prefetch(p, e);
        const T drop = own - p[a], flow = weight * drop;
        part += flow * drop;
        return flow;
      });
      work += part;
    }
    return work * Real(0.5);
  }

  // Leaves the solution for r in x, or with `direct` in z. A lane that has converged stays as it
  // is.
  // Returns the iterations, which are above the limit if it failed.
  Index solve(bool direct) const {
    T energy = sweep_up([&](Index v) { return r[v]; });
    sweep_down([&](Index v) { x[v] = T{}, p[v] = z[v]; });
    if (direct) return 0;
    const T goal = energy * Real(job.tolerance * job.tolerance);
    for (Index iteration = 0; iteration < job.most_iterations; ++iteration) {
      const T step = energy.ratio_until(goal, energy, multiply());
      const T next = sweep_up([&](Index v) { return r[v] -= step * z[v]; });
      if (next.is_at_most(goal) || watch.is_stopped()) {
        for (Index v = 0; v < nodes; ++v) x[v] += step * p[v];
        return iteration + 1;
      }
      const T turn = energy.ratio_until(goal, next, energy);
      sweep_down([&](Index v) { x[v] += step * p[v], p[v] = z[v] + turn * p[v]; });
      energy = next;
    }
    return job.most_iterations + 1;
  }

  // r = A' sqrt(W) times random signs.
  void draw_probes() const {
    unsigned* words = job.words + worker * (job.edges + 4);
    const Index probe = job.first + first;
    for (Index block = 0; 4 * block < job.edges; ++block)
      draw_four_words(words, block, probe, job.key);
    const T used = T::filled(job.count - first, [](int) { return 1; });
    for (Index v = 0; v < nodes; ++v) {
      r[v] = used * adjacency.sum(v, [&](Real weight, int, Index e) {
        return square_root(weight) *
               T::signs(signs_of_arc(words, job.signed_edges[e]) >> probe % 32);
      });
    }
  }

  // z = D^-1 W x, as x plus a mean difference.
  void average_neighbours() const {
    for (Index v = 0; v < nodes; ++v) {
      const T own = x[v];
      Real degree = 0;
      const T pull = adjacency.sum(v, [&](Real weight, int a, Index e) {
        adjacency.prefetch(x, e);
        degree += weight;
        return weight * (x[a] - own);
      });
      z[v] = own + pull * (degree > 0 ? 1 / degree : 0);
    }
  }

  void add_distances(const T* points) const {
    Real* sums = static_cast<Real*>(job.values) + (worker * job.copies + copy) * job.pair_count;
    const int* pairs = job.pairs + 2 * copy * job.pair_count;
    for (Index k = 0; k < job.pair_count; ++k) {
      const T difference = points[pairs[2 * k]] - points[pairs[2 * k + 1]];
      sums[k] += (difference * difference).sum();
    }
  }

  Real& value(Index v, int lane) const {
    return static_cast<Real*>(job.values)[(copy * nodes + v) * job.count + first + lane];
  }

  void run(int operation) const {
    const Index used = smaller<Index>(job.count - first, T::lanes);
    if (operation >= kEmbed) {
      draw_probes();
    } else {
      for (Index v = 0; v < nodes; ++v)
        r[v] = T::filled(used, [&](int lane) { return value(v, lane); });
    }
    job.iterations[worker] = larger(job.iterations[worker], int(solve(operation == kSubstitute)));
    if (operation == kLocalDistances) average_neighbours();
    const T* result = operation == kSubstitute || operation == kLocalDistances ? z : x;
    if (operation >= kDistances) return add_distances(result);
    for (Index v = 0; v < nodes; ++v) {
      for (int lane = 0; lane < used; ++lane) value(v, lane) = result[v].at(lane);
    }
  }
};

}  // namespace

Outcome TS_ISA::TS_KERNEL(int operation, const void* data, int threads) {
  const GraphJob& job = *static_cast<const GraphJob*>(data);
  const Index panels = (job.count + T::lanes - 1) / T::lanes;
  Watch watch;
  WorkQueue queue{job.workers, 1};
  in_parallel(job.workers > 1 ? threads : 1, [&] {
    for (Index worker, end; queue.take(worker, end);) {
      for (Index i = worker; i < job.copies * panels && !watch.is_stopped(); i += job.workers) {
        Panel{job, watch, worker, i / panels, i % panels * T::lanes}.run(operation);
      }
    }
  });
  return kDone;
}

}  // namespace ts
