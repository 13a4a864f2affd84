// Approximate Cholesky (Kyng and Sachdeva, 2016; Gao, Kyng and Spielman, 2023): when a node is
// eliminated, a random tree with the same expectation replaces the clique among its neighbours.
//
// Nodes go in rounds, each of low degrees and with no two adjacent. That walks through memory in
// order, and leaves few levels of rows that depend on each other, which a GPU needs.
#include <numeric>
#include <random>
#include <vector>

#include "arrays.h"
#include "shrinking_graph.h"
#include "watch.h"

namespace ts {
namespace {

// The last nodes go one by one, by least degree. They fit a cache, and a GPU merges their levels.
constexpr size_t kLastNodes = 2048;
// A round takes no node whose degree is above that of this share of those that remain.
constexpr double kShareOfRound = 0.5;

struct __attribute__((packed, aligned(4))) Arc {
  int node;
  double weight;
};

// Column v lists the later neighbours that v has at its turn, with their shares of its degree d.
struct Factor {
  std::vector<Index> starts{0};
  std::vector<int> rows;
  std::vector<double> multipliers, inverses;
  // For each column, the first level at which all that feed it are done.
  std::vector<int> levels;
  // The column of each node.
  std::vector<int> place;
};

class Elimination {
 public:
  Elimination(int size, In<int> ends, const double* weights, Watch& watch)
      : graph_(size, ends), nodes_(size), watch_(watch) {
    for (size_t e = 0; 2 * e < ends.size(); ++e) {
      if (weights[e] > 0) link(ends(2 * e), ends(2 * e + 1), weights[e]);
      watch_.count(1);
    }
    // Room that is never used costs nothing, and growing would copy everything.
    entries_.reserve(3 * ends.size());
    std::vector<int> remaining(size);
    std::iota(remaining.begin(), remaining.end(), 0);
    for (int round = 1; remaining.size() > kLastNodes; ++round) take_round(remaining, round);
    take_by_degree(remaining);
  }

  // Appends the columns in postorder: each soon after those that feed it, which suits a cache.
  void append_to(Factor& factor) const {
    const std::vector<int> order = postorder();
    const int first = int(factor.place.size());
    factor.place.resize(first + order.size());
    int* place = factor.place.data() + first;
    for (size_t i = 0; i < order.size(); ++i) place[order[i]] = first + int(i);
    Index next = factor.starts.back();
    factor.rows.resize(next + entries_.size()), factor.multipliers.resize(next + entries_.size());
    for (const int v : order) {
      const Node& node = nodes_[v];
      for (Index e = node.first; e < node.first + node.count; ++e, ++next) {
        factor.rows[next] = place[entries_[e].node], factor.multipliers[next] = entries_[e].weight;
      }
      factor.starts.push_back(next);
      factor.inverses.push_back(node.inverse);
      factor.levels.push_back(node.level);
    }
  }

 private:
  struct Node {
    Index first = 0;  // of its `count` entries
    double inverse = 0;
    int count = 0, level = 0;
    int touched_in = 0;  // the last round that took a neighbour
    int position = -1;   // in `around_`, while that is made
  };

  void link(int a, int b, double weight) { graph_.add(a, {b, weight}), graph_.add(b, {a, weight}); }

  void take_round(std::vector<int>& remaining, int round) {
    std::vector<int> degrees;
    const size_t step = remaining.size() / 512 | 1;
    for (size_t i = 0; i < remaining.size(); i += step)
      degrees.push_back(graph_.degree(remaining[i]));
    const auto limit = degrees.begin() + size_t(kShareOfRound * degrees.size());
    std::nth_element(degrees.begin(), limit, degrees.end());
    size_t kept = 0;
    for (const int v : remaining) {
      if (nodes_[v].touched_in == round || graph_.degree(v) > *limit) {
        remaining[kept++] = v;
        continue;
      }
      eliminate(v);
      for (const Arc& arc : around_) nodes_[arc.node].touched_in = round;
    }
    remaining.resize(kept);
  }

  void take_by_degree(const std::vector<int>& remaining) {
    const int last_bucket = int(remaining.size());
    DegreeQueue queue(graph_, last_bucket);
    for (auto v = remaining.rbegin(); v != remaining.rend(); ++v) queue.enter(*v);
    for (int v; (v = queue.pop(last_bucket)) >= 0;) {
      eliminate(v);
      for (const Arc& arc : around_) queue.enter(arc.node);
    }
  }

  // Leaves the distinct neighbours in `around_`, lightest first, with parallel edges added up.
  void remove(int v) {
    around_.clear();
    for (const Arc& arc : graph_.remove(v)) {
      int& position = nodes_[arc.node].position;
      if (position < 0) position = int(around_.size()), around_.push_back({arc.node, 0});
      around_[position].weight += arc.weight;
    }
    for (const Arc& arc : around_) nodes_[arc.node].position = -1;
    std::sort(around_.begin(), around_.end(), [](const Arc& a, const Arc& b) {
      return (a.weight < b.weight) | ((a.weight == b.weight) & (a.node < b.node));
    });
  }

  // Each neighbour is joined to one heavier one, drawn by weight.
  void eliminate(int v) {
    remove(v);
    const int count = int(around_.size());
    above_.resize(count + 1);
    above_[count] = 0;
    for (int i = count - 1; i >= 0; --i) above_[i] = above_[i + 1] + around_[i].weight;
    Node& node = nodes_[v];
    node.first = entries_.size(), node.count = count, node.inverse = count ? 1 / above_[0] : 0;
    for (int i = 0; i < count; ++i) {
      const int a = around_[i].node;
      const double share = around_[i].weight * node.inverse;
      entries_.push_back({a, share});
      nodes_[a].level = std::max(nodes_[a].level, node.level + 1);
      if (i + 1 == count) break;
      const double draw = double(random_() >> 11) * 0x1p-53 * above_[i + 1];
      int drawn = i + 1;  // becomes the last one whose sum is above the draw
      for (int left = count - drawn; left > 1; left -= left / 2) {
        drawn += above_[drawn + left / 2] > draw ? left / 2 : 0;
      }
      link(a, around_[drawn].node, share * above_[i + 1]);
    }
    watch_.count(1 + count);
  }

  // Depth first, from each node that feeds none.
  std::vector<int> postorder() const {
    const int size = int(nodes_.size());
    std::vector<Index> next(size + 1);
    for (const Arc& entry : entries_) ++next[entry.node + 1];
    std::partial_sum(next.begin(), next.end(), next.begin());
    std::vector<Index> ends = next;
    std::vector<int> feeders(entries_.size()), order, path;
    for (int v = 0; v < size; ++v) {
      const Node& node = nodes_[v];
      for (int i = 0; i < node.count; ++i) feeders[ends[entries_[node.first + i].node]++] = v;
    }
    std::vector<char> seen(size);
    for (int root = 0; root < size; ++root) {
      if (nodes_[root].count) continue;
      for (path.push_back(root); !path.empty();) {
        const int v = path.back();
        Index e = next[v];
        while (e < ends[v] && seen[feeders[e]]) ++e;
        next[v] = e;
        if (e == ends[v]) {
          order.push_back(v), path.pop_back();
        } else {
          seen[feeders[e]] = 1, path.push_back(feeders[e]);
        }
      }
    }
    return order;
  }

  ShrinkingGraph<Arc> graph_;
  std::vector<Node> nodes_;
  std::vector<Arc> entries_, around_;
  std::vector<double> above_;  // the weight of each neighbour and all heavier ones
  std::mt19937_64 random_{0};
  Watch& watch_;
};

// The members of a Factor of `copies` graphs side by side, which differ in their weights alone.
nb::tuple approximate_cholesky(int size, In<int> ends, In<double> weights, int copies) {
  Factor factor;
  {
    nb::gil_scoped_release released;
    Watch watch;
    for (int copy = 0; copy < copies; ++copy) {
      Elimination(size, ends, weights.data() + copy * (ends.size() / 2), watch).append_to(factor);
    }
  }
  return nb::make_tuple(as_bytes(factor.starts), as_bytes(factor.rows),
                        as_bytes(factor.multipliers), as_bytes(factor.inverses),
                        as_bytes(factor.levels), as_bytes(factor.place));
}

}  // namespace

void bind_approximate_cholesky(nb::module_& module) {
  module.def("approximate_cholesky", approximate_cholesky);
}

}  // namespace ts
