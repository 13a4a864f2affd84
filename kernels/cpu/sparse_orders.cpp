// Two eliminations that always take a node of least degree: an exact one that stops when degrees
// grow, and an approximate one that keeps them from growing.
#include <algorithm>
#include <random>
#include <vector>

#include "arrays.h"
#include "watch.h"

namespace ts {
namespace {

// A multigraph whose edges are never removed. Those to eliminated nodes are skipped when read.
class ShrinkingGraph {
 public:
  struct Edge {
    int node;
    double weight;
  };

  ShrinkingGraph(int size, In<int> ends, const double* weights, int most_degree)
      : lists_(size), degrees_(size), place_(size, -1), gone_(size), buckets_(most_degree + 1) {
    for (size_t e = 0; e < ends.size(); ++e) ++degrees_[ends(e)];
    for (int v = 0; v < size; ++v) lists_[v].reserve(degrees_[v] + 2), degrees_[v] = 0;
    for (size_t e = 0; 2 * e < ends.size(); ++e) {
      link(ends(2 * e), ends(2 * e + 1), weights ? weights[e] : 1);
      watch_.count(1);
    }
    for (int v = size - 1; v >= 0; --v) enqueue(v);
  }

  void link(int a, int b, double weight) {
    lists_[a].push_back({b, weight});
    lists_[b].push_back({a, weight});
    ++degrees_[a];
    ++degrees_[b];
  }

  // Degrees above the last bucket's share that bucket.
  void enqueue(int v) {
    buckets_[bucket_of(v)].push_back(v);
    least_ = std::min(least_, bucket_of(v));
  }

  // A node of least degree, or -1 once that is above `limit`.
  int pop(int limit) {
    for (; least_ <= limit; ++least_) {
      for (std::vector<int>& bucket = buckets_[least_]; !bucket.empty();) {
        const int v = bucket.back();
        bucket.pop_back();
        if (!gone_[v] && bucket_of(v) == least_) return v;
      }
    }
    return -1;
  }

  // The distinct neighbours of v, with parallel edges added up.
  const std::vector<Edge>& neighbours(int v) {
    merged_.clear();
    watch_.count(1 + lists_[v].size());
    for (const Edge& edge : lists_[v]) {
      if (gone_[edge.node]) continue;
      if (place_[edge.node] < 0) {
        place_[edge.node] = int(merged_.size());
        merged_.push_back({edge.node, 0});
      }
      merged_[place_[edge.node]].weight += edge.weight;
    }
    for (const Edge& edge : merged_) place_[edge.node] = -1;
    return merged_;
  }

  bool are_linked(int a, int b) const {
    if (lists_[a].size() > lists_[b].size()) std::swap(a, b);
    // Between two hubs a parallel edge is cheaper than the search.
    if (lists_[a].size() > 256) return false;
    return std::any_of(lists_[a].begin(), lists_[a].end(), [&](Edge e) { return e.node == b; });
  }

  void remove(int v) {
    for (const Edge& edge : lists_[v]) --degrees_[edge.node];
    gone_[v] = true;
    std::vector<Edge>().swap(lists_[v]);
  }

  bool has(int v) const { return !gone_[v]; }

 private:
  int bucket_of(int v) const { return std::min(degrees_[v], int(buckets_.size()) - 1); }

  std::vector<std::vector<Edge>> lists_;
  std::vector<int> degrees_, place_;
  std::vector<char> gone_;
  std::vector<std::vector<int>> buckets_;
  std::vector<Edge> merged_;
  int least_ = 0;
  Watch watch_;
};

// Eliminates nodes while one has at most `limit` neighbours. Returns their order, and the edges
// of what remains, each in both directions.
nb::tuple peel(int size, In<int> ends, int limit) {
  std::vector<int> order, core;
  {
    nb::gil_scoped_release released;
    ShrinkingGraph graph(size, ends, nullptr, limit + 1);
    for (int v; (v = graph.pop(limit)) >= 0;) {
      const auto& around = graph.neighbours(v);
      graph.remove(v);
      order.push_back(v);
      for (size_t i = 0; i < around.size(); ++i) {
        for (size_t j = i + 1; j < around.size(); ++j) {
          const int a = around[i].node, b = around[j].node;
          if (!graph.are_linked(a, b)) graph.link(a, b, 1);
        }
        graph.enqueue(around[i].node);
      }
    }
    for (int v = 0; v < size; ++v) {
      if (!graph.has(v)) continue;
      for (const auto& edge : graph.neighbours(v)) core.insert(core.end(), {v, edge.node});
    }
  }
  return nb::make_tuple(as_bytes(order), as_bytes(core));
}

// An order in which each node comes after the nodes that feed it, and soon after: depth first.
std::vector<int> postorder(int size, const std::vector<int>& feeders, const std::vector<int>& fed) {
  std::vector<Index> next(size + 1), ends;
  for (const int v : fed) ++next[v + 1];
  for (int v = 0; v < size; ++v) next[v + 1] += next[v];
  ends = next;
  std::vector<int> lists(fed.size()), order, path;
  for (size_t e = 0; e < fed.size(); ++e) lists[ends[fed[e]]++] = feeders[e];
  std::vector<char> seen(size);
  for (const int v : feeders) seen[v] = 1;
  std::vector<int> roots;
  for (int v = 0; v < size; ++v) {
    if (!seen[v]) roots.push_back(v);
    seen[v] = 0;
  }
  for (const int root : roots) {
    for (path.push_back(root); !path.empty();) {
      const int v = path.back();
      if (next[v] == ends[v]) {
        order.push_back(v);
        path.pop_back();
      } else if (const int u = lists[next[v]++]; !seen[u]) {
        seen[u] = 1;
        path.push_back(u);
      }
    }
  }
  return order;
}

// Approximate Cholesky (Kyng and Sachdeva, 2016; Gao, Kyng and Spielman, 2023): the clique among
// a node's neighbours is replaced by a random tree with the same expectation. Returns the
// factor's entries as (column, row, share) and, for each node, 1 / d and the first level at which
// all nodes that feed it are done; and their postorder.
nb::tuple approximate_cholesky(int size, In<int> ends, In<double> weights) {
  std::vector<int> columns, rows, levels(size), order;
  std::vector<double> multipliers, inverses(size), above;
  {
    nb::gil_scoped_release released;
    const int most_degree = std::min(size, 1 << 16);
    ShrinkingGraph graph(size, ends, weights.data(), most_degree);
    // Room that is never used costs nothing, and growing would copy everything.
    columns.reserve(2 * ends.size()), rows.reserve(2 * ends.size()),
        multipliers.reserve(2 * ends.size());
    std::mt19937_64 random(0);
    std::vector<ShrinkingGraph::Edge> around;
    for (int v; (v = graph.pop(most_degree)) >= 0;) {
      around = graph.neighbours(v);
      graph.remove(v);
      std::sort(around.begin(), around.end(), [](auto a, auto b) {
        return a.weight != b.weight ? a.weight < b.weight : a.node < b.node;
      });
      const int count = int(around.size());
      above.assign(count + 1, 0);
      for (int i = count - 1; i >= 0; --i) above[i] = above[i + 1] + around[i].weight;
      inverses[v] = count ? 1 / above[0] : 0;
      for (int i = 0; i < count; ++i) {
        const int a = around[i].node;
        columns.push_back(v);
        rows.push_back(a);
        multipliers.push_back(around[i].weight * inverses[v]);
        levels[a] = std::max(levels[a], levels[v] + 1);
        if (i + 1 < count) {
          const double draw = double(random() >> 11) * 0x1p-53 * above[i + 1];
          const auto past = std::partition_point(above.begin() + i + 2, above.end() - 1,
                                                 [&](double sum) { return sum > draw; });
          graph.link(a, around[past - above.begin() - 1].node, multipliers.back() * above[i + 1]);
        }
        graph.enqueue(a);
      }
    }
    order = postorder(size, columns, rows);
  }
  return nb::make_tuple(as_bytes(columns), as_bytes(rows), as_bytes(multipliers),
                        as_bytes(inverses), as_bytes(levels), as_bytes(order));
}

}  // namespace

void bind_sparse_orders(nb::module_& module) {
  module.def("peel", peel);
  module.def("approximate_cholesky", approximate_cholesky);
}

}  // namespace ts
