// What depends on a graph's edges alone: its components, and which nodes eliminate cheaply.
#include <numeric>
#include <vector>

#include "../graph/small_job.h"
#include "arrays.h"
#include "shrinking_graph.h"
#include "watch.h"

namespace ts {
namespace {

// The component of each node, numbered in the order of their first nodes.
void label_components(In<Index> ends, Out<int> labels) {
  int* parent = labels.data();
  const int size = int(labels.size());
  std::iota(parent, parent + size, 0);
  const auto root = [&](int v) {
    while (parent[v] != v) v = parent[v] = parent[parent[v]];
    return v;
  };
  Watch watch;
  for (size_t e = 0; e < ends.size(); e += 2) {
    const int a = root(int(ends(e))), b = root(int(ends(e + 1)));
    parent[std::max(a, b)] = std::min(a, b);
    watch.count(1);
  }
  // A parent is an earlier node, and so has its label already.
  for (int v = 0, count = 0; v < size; ++v)
    parent[v] = parent[v] == v ? count++ : parent[parent[v]];
}

// Sorts pairs by the `turns` of their first nodes, as the SmallEntries of graph/small_job.h.
// `ranks` numbers the nodes within each component, and `starts` must hold zeros.
void group_pairs(In<Index> pairs, In<int> turns, In<int> ranks, Out<Index> starts, Out<Index> out) {
  const Index *end = pairs.data(), count = out.size();
  const int *turn = turns.data(), *rank = ranks.data();
  Index* const start = starts.data();
  for (Index k = 0; k < count; ++k) ++start[turn[end[2 * k]] + 1];
  std::partial_sum(start, start + starts.size(), start);
  std::vector<Index> next(start, start + starts.size());
  SmallEntry* const entries = reinterpret_cast<SmallEntry*>(out.data());
  for (Index k = 0; k < count; ++k) {
    const Index a = end[2 * k], b = end[2 * k + 1];
    const int first = rank[a], second = turn[a] == turn[b] ? rank[b] : kElsewhere;
    const int low = smaller(first, second);
    entries[next[turn[a]]++] = {int(k), short(low), short(first + second - low)};
  }
}

// Between two nodes of a higher degree, a parallel edge is cheaper than the search for one.
constexpr int kLongestSearch = 256;
constexpr int kMostPeeledDegree = 31;

// Eliminates nodes while one has at most `limit` neighbours. Returns their order, and the edges
// of what remains, each in both directions.
nb::tuple peel(int size, In<int> ends, int limit) {
  if (limit > kMostPeeledDegree) throw nb::value_error("that degree is too high to peel");
  struct Arc {
    int node;
  };
  std::vector<int> order, core;
  {
    nb::gil_scoped_release released;
    Watch watch;
    ShrinkingGraph<Arc> graph(size, ends);
    const auto link = [&](int a, int b) { graph.add(a, {b}), graph.add(b, {a}); };
    for (size_t e = 0; e < ends.size(); e += 2) link(ends(e), ends(e + 1)), watch.count(1);
    DegreeQueue queue(graph, limit + 1);
    for (int v = size - 1; v >= 0; --v) queue.enter(v);
    // Each neighbour of the node in hand has a bit, and any other node none.
    std::vector<unsigned> bit(size);
    for (int v; (v = queue.pop(limit)) >= 0;) {
      int around[kMostPeeledDegree], count = 0;
      unsigned linked[kMostPeeledDegree];
      for (const Arc arc : graph.remove(v)) {
        if (!bit[arc.node]) bit[arc.node] = 1u << count, around[count++] = arc.node;
      }
      for (int i = 0; i < count; ++i) {
        linked[i] = 0;
        if (count == 1 || graph.degree(around[i]) > kLongestSearch) continue;
        for (const Arc arc : graph.arcs(around[i])) linked[i] |= bit[arc.node];
      }
      for (int i = 0; i < count; ++i) {
        for (int j = i + 1; j < count; ++j) {
          if (!((linked[i] >> j | linked[j] >> i) & 1)) link(around[i], around[j]);
        }
        bit[around[i]] = 0;
        queue.enter(around[i]);
      }
      order.push_back(v);
      watch.count(1 + count * count);
    }
    std::vector<int> seen_from(size, -1);
    for (int v = 0; v < size; ++v) {
      if (!graph.has(v)) continue;
      for (const Arc arc : graph.arcs(v)) {
        if (std::exchange(seen_from[arc.node], v) != v) core.push_back(v), core.push_back(arc.node);
      }
    }
  }
  return nb::make_tuple(as_bytes(order), as_bytes(core));
}

}  // namespace

void bind_sparse_orders(nb::module_& module) {
  const auto same = nb::arg().noconvert();
  const nb::call_guard<nb::gil_scoped_release> released;
  module.def("label_components", label_components, same, same, released);
  module.def("group_pairs", group_pairs, same, same, same, same, same, released);
  module.def("peel", peel);
}

}  // namespace ts
