// Preconditioned conjugate gradients on a panel of right-hand sides, one in each lane.
//
// On the CPU a thread holds all lanes in a vector. On CUDA the lanes are the threads of a warp,
// and the warps of a block share out the nodes.
#pragma once

#include "../philox.h"
#include "job.h"

namespace ts {
namespace {

template <class Crew>
struct Panel {
  using T = typename Crew::Pack;
  using Real = typename Crew::Number;
  using Vector = typename Crew::Vectors;

  const GraphJob& job;
  const Crew& crew;
  const Index first;  // within the job
  const Vector x, r, p, z;

  template <class F>
  static TS_INLINE T row_sum(const SparseRows& rows, Index v, F term) {
    const Real* values = static_cast<const Real*>(rows.values);
    T sum{};
    for (Index e = rows.starts[v], end = rows.starts[v + 1]; e < end; ++e) {
      sum += term(values[e], rows.columns[e], e);
    }
    return sum;
  }

  // The two sweeps that make z the factor's inverse times residual(v). The first returns r'z.
  // Panels rarely fit in cache, so the other vector updates ride along with them.
  template <class F>
  TS_INLINE T sweep_up(F residual) const {
    const Real* inverses = static_cast<const Real*>(job.inverses);
    const Index entries = job.lower.starts[job.nodes];
    T energy{};
    crew.by_levels(job, true, [&](Index v) {
      const T y = residual(v) + row_sum(job.lower, v, [&](Real share, int a, Index e) {
                    crew.prefetch(z, job.lower, e, entries);
                    return share * z[a];
                  });
      z[v] = y;
      energy += y * inverses[v] * y;
    });
    return crew.lane_sums(energy);
  }

  template <class F>
  TS_INLINE void sweep_down(F finished) const {
    const Real* inverses = static_cast<const Real*>(job.inverses);
    crew.by_levels(job, false, [&](Index v) {
      z[v] = z[v] * inverses[v] +
             row_sum(job.upper, v, [&](Real share, int a, Index) { return share * z[a]; });
      finished(v);
    });
  }

  // z = L p. Returns p'Lp. Differences come first, so a large common potential costs no accuracy.
  TS_INLINE T multiply() const {
    T work{};
    crew.each(job.nodes, [&](Index v) {
      const T own = p[v];
      T part{};
      z[v] = row_sum(job.adjacency, v, [&](Real weight, int a, Index e) {
        crew.prefetch(p, job.adjacency, e, 2 * job.edges);
        const T drop = own - p[a], flow = weight * drop;
        part += flow * drop;
        return flow;
      });
      work += part;
    });
    return crew.lane_sums(work) * Real(0.5);
  }

  // Leaves the solution for r in x, or with `direct` in z. A lane that has converged stays as it
  // is.
  TS_FUNCTION bool solve(bool direct) const {
    T energy = sweep_up([&](Index v) { return r[v]; });
    sweep_down([&](Index v) { x[v] = T{}, p[v] = z[v]; });
    if (direct) return true;
    const T goal = energy * Real(job.tolerance * job.tolerance);
    for (Index iteration = 0; iteration < job.most_iterations; ++iteration) {
      const T step = crew.ratio_until(energy, goal, energy, multiply());
      const T next = sweep_up([&](Index v) { return r[v] -= step * z[v]; });
      if (crew.reached(next, goal) || crew.is_stopped()) {
        crew.each(job.nodes, [&](Index v) { x[v] += step * p[v]; });
        return true;
      }
      const T turn = crew.ratio_until(energy, goal, next, energy);
      sweep_down([&](Index v) { x[v] += step * p[v], p[v] = z[v] + turn * p[v]; });
      energy = next;
    }
    return false;
  }

  // r = A' sqrt(W) times random signs. Probe j of edge e is bit j % 32 of word e of stream j / 32.
  TS_FUNCTION void draw_probes(unsigned* words) const {
    const Index probe = job.first + first;
    crew.spread((job.edges + 3) / 4, [&](Index block) {
      const Words random = philox(block, probe / 32, job.key);
      TS_UNROLL
      for (int w = 0; w < 4; ++w) words[4 * block + w] = random.at[w];
    });
    const T used = crew.first_lanes(job.count - first);
    crew.each(job.nodes, [&](Index v) {
      r[v] = used * row_sum(job.adjacency, v, [&](Real weight, int, Index e) {
               const int code = job.signed_edges[e];
               const unsigned bits = words[code >> 1] ^ (0u - (code & 1));
               return square_root(weight) * crew.signs(bits >> probe % 32);
             });
    });
  }

  // z = D^-1 W x, as x plus a mean difference.
  TS_FUNCTION void average_neighbours() const {
    crew.each(job.nodes, [&](Index v) {
      const T own = x[v];
      Real degree = 0;
      const T pull = row_sum(job.adjacency, v, [&](Real weight, int a, Index e) {
        crew.prefetch(x, job.adjacency, e, 2 * job.edges);
        degree += weight;
        return weight * (x[a] - own);
      });
      z[v] = own + pull * (degree > 0 ? 1 / degree : 0);
    });
  }

  TS_FUNCTION void run(int operation, Index worker) const {
    Real* values = static_cast<Real*>(job.values);
    const Index used = job.count - first;
    if (operation >= kEmbed) {
      draw_probes(job.words + worker * (job.edges + 4));
    } else {
      crew.each(job.nodes,
                [&](Index v) { r[v] = crew.load(values + v * job.count + first, used); });
    }
    if (!solve(operation == kSubstitute)) crew.spread(1, [&](Index) { ++job.failures[worker]; });
    if (operation >= kDistances) {
      const Vector points = operation == kDistances ? x : z;
      if (operation == kLocalDistances) average_neighbours();
      crew.each(job.pair_count, [&](Index k) {
        const T difference = points[job.pairs[2 * k]] - points[job.pairs[2 * k + 1]];
        crew.add_lanes(values[worker * job.pair_count + k], difference * difference);
      });
      return;
    }
    const Vector result = operation == kSubstitute ? z : x;
    crew.each(job.nodes,
              [&](Index v) { crew.store(values + v * job.count + first, result[v], used); });
  }
};

// Runs the panels that fall to one worker.
template <class Crew, class... More>
TS_INLINE void run_worker(const GraphJob& job, int operation, Index worker, More... more) {
  using Real = typename Crew::Number;
  constexpr Index lanes = Crew::lanes;
  Real* memory = static_cast<Real*>(job.workspace) + worker * (4 * job.nodes + 32) * lanes;
  const Crew crew(memory + 4 * job.nodes * lanes, more...);
  const auto vector = [&](int k) { return crew.vectors(memory + k * job.nodes * lanes); };
  for (Index first = worker * lanes; first < job.count; first += job.workers * lanes) {
    if (crew.is_stopped()) return;
    Panel<Crew>{job, crew, first, vector(0), vector(1), vector(2), vector(3)}.run(operation,
                                                                                  worker);
  }
}

}  // namespace
}  // namespace ts
