// Moves one small graph into a dense triangle, and reads its results from there.
//
// Every quantity is a sum of resistances, and dR_k / dw_e = -(b_k' L^+ b_e)^2 is symmetric in k and
// e. So a gradient is the derivative of the edges' resistances when each pair's weight grows by its
// share of the cotangent, and dual numbers give it.
#pragma once

#include "small_job.h"
#include "small_resistances.h"

namespace ts {
namespace {

// Finite weights are scaled to about 2^200 at most. Beside those, this one is a short circuit, and
// only a path of short circuits has a resistance below the second number.
constexpr double kShortCircuit = 0x1p400, kShorted = 0x1p-300;

struct SmallScratch {
  double sums[kLargestSmallGraph];
  // The first node that positive weights connect each one to.
  unsigned char roots[kLargestSmallGraph];
};

// `lanes` graphs lie side by side in a triangle, with the slopes of an entry after its values.
template <int lanes, bool for_gradient>
class SmallGraph {
 public:
  TS_INLINE SmallGraph() {}

  // `triangle` is this graph's first number, in a triangle for `padded` nodes.
  TS_INLINE SmallGraph(const SmallGraphsJob& job, Index graph, double* triangle, int padded,
                       SmallScratch* scratch)
      : quantity_(int(job.quantity)), padded_(padded), triangle_(triangle), scratch_(scratch) {
    const Index component = graph / job.items, item = graph % job.items;
    size_ = job.sizes[component];
    edges_ = List(job.edges, component), queries_ = List(job.queries, component);
    weights_ = job.weights + item * job.edge_count;
    cotangent_ = for_gradient ? job.cotangent + item * job.query_count : nullptr;
    out_ = job.out + item * (for_gradient ? job.edge_count : job.query_count);
  }

  // The triangle must hold zeros. Thread i of a team takes row i, so parallel edges add in order.
  template <class Team>
  TS_FUNCTION void load(const Team& team) {
    double peak = 0;
    bool has_zero = false;
    TS_INNER_FOR (int e = 0; e < edges_.count; ++e) {
      const double weight = weights_[edges_.at[e].index];
      has_failed_ |= !(weight >= 0), has_zero |= weight == 0;
      peak =
          is_finite(weight) && edges_.at[e].low != edges_.at[e].high ? larger(peak, weight) : peak;
    }
    exponent_ = working_exponent(peak);
    const double scale = power_of_two(exponent_);
    TS_INNER_FOR (int e = 0; e < edges_.count; ++e) {
      const SmallEntry edge = edges_.at[e];
      const double weight = weights_[edge.index];
      if (edge.low == edge.high || !team.owns(edge.low)) continue;
      value(edge.low, edge.high) += is_finite(weight) ? weight * scale : kShortCircuit;
    }
    if (team.owns(0)) find_roots(has_zero);
    team.wait();
    for (int v = 0; has_zero && v < size_; ++v) is_split_ |= scratch_->roots[v] != 0;
    if (for_gradient) load_slopes(team);
  }

  template <class Team>
  TS_FUNCTION void store(const Team& team) const {
    if (for_gradient) return store_gradient(team);
    const Rescale<double> rescale(exponent_, has_failed_);
    if (quantity_ != kPairResistances) {
      team.each(0, size_, [&](int v) {
        scratch_->sums[v] =
            over_piece(v, [&](int u) { return resistance(smaller(u, v), larger(u, v)); });
      });
      team.wait();
    }
    team.each(0, queries_.count, [&](int k) {
      const SmallEntry query = queries_.at[k];
      out_[query.index] =
          rescale(is_infinite(query) ? reinterpret<double>(0x7ffULL << 52) : answer(query));
    });
  }

 private:
  struct List {
    const SmallEntry* at;
    int count;

    TS_INLINE List() {}
    TS_INLINE List(SmallEntries all, Index component)
        : at(all.at + all.starts[component]),
          count(int(all.starts[component + 1] - all.starts[component])) {}
  };

  TS_INLINE double& value(int v, int u) const {
    return triangle_[packed_place(padded_, v, u) * lanes * (1 + for_gradient)];
  }
  TS_INLINE double& slope(int v, int u) const { return (&value(v, u))[lanes]; }
  TS_INLINE bool are_joined(int v, int u) const { return scratch_->roots[v] == scratch_->roots[u]; }

  TS_INLINE double resistance(int v, int u) const {
    return v == u || value(v, u) < kShorted ? 0 : value(v, u);
  }

  // The sum of f over the nodes that are joined to v.
  template <class F>
  TS_INLINE double over_piece(int v, F f) const {
    double sum = 0;
    TS_FOR (int u = 0; u < size_; ++u) sum += are_joined(v, u) ? f(u) : 0;
    return sum;
  }

  TS_INLINE double size_of_piece(int v) const {
    return over_piece(v, [](int) { return 1.0; });
  }

  TS_FUNCTION void find_roots(bool has_zero) const {
    unsigned char* roots = scratch_->roots;
    TS_FOR (int v = 0; v < size_; ++v) roots[v] = has_zero ? v : 0;
    TS_FOR (int e = 0; has_zero && e < edges_.count; ++e) {
      if (!(weights_[edges_.at[e].index] > 0)) continue;
      int a = edges_.at[e].low, b = edges_.at[e].high;
      while (roots[a] != a) a = roots[a];
      while (roots[b] != b) b = roots[b];
      roots[larger(a, b)] = smaller(a, b);
    }
    TS_FOR (int v = 0; has_zero && v < size_; ++v) roots[v] = roots[roots[v]];
  }

  TS_INLINE bool is_infinite(SmallEntry query) const {
    if (quantity_ != kPairResistances) return is_split_ && quantity_ != kDiagonal;
    return query.high == kElsewhere || !are_joined(query.low, query.high);
  }

  // With s the sums of resistances among c nodes, L^+(v, v) = s_v / c - sum(s) / (2 c^2).
  TS_INLINE double answer(SmallEntry query) const {
    if (quantity_ == kPairResistances) return resistance(query.low, query.high);
    const double* sums = scratch_->sums;
    if (quantity_ == kFarness) return sums[query.low];
    const double total = over_piece(query.low, [&](int u) { return sums[u]; }) / 2;
    if (quantity_ == kKirchhoffIndex) return total;
    const double count = size_of_piece(query.low);
    return (sums[query.low] - total / count) / count;
  }

  // An infinite answer, and the resistance from a node to itself, are constants.
  TS_INLINE double cotangent(int k) const {
    const SmallEntry query = queries_.at[k];
    const double given = cotangent_[query.index];
    const bool is_zero = quantity_ == kPairResistances && query.low == query.high;
    return is_zero || is_infinite(query) ? 0 : given;
  }

  template <class Team>
  TS_FUNCTION void load_slopes(const Team& team) {
    double peak = 0;
    TS_INNER_FOR (int k = 0; k < queries_.count; ++k) {
      const double given = cotangent(k);
      has_failed_ |= !is_finite(given), peak = larger(peak, magnitude(given));
    }
    slope_exponent_ = working_exponent(peak);
    const double scale = power_of_two(slope_exponent_);
    const auto scaled = [&](int k) { return cotangent(k) * scale; };
    if (quantity_ == kPairResistances) {
      TS_INNER_FOR (int k = 0; k < queries_.count; ++k) {
        const double given = scaled(k);
        if (given != 0 && team.owns(queries_.at[k].low))
          slope(queries_.at[k].low, queries_.at[k].high) += given;
      }
      return;
    }
    team.each(0, size_, [&](int v) {
      const bool is_diagonal = quantity_ == kDiagonal;
      const double count = is_diagonal ? size_of_piece(v) : 1;
      const double mean = is_diagonal ? over_piece(v, scaled) / count : 0;
      TS_FOR (int u = v + 1; u < size_; ++u) {
        if (!are_joined(v, u)) continue;
        slope(v, u) =
            quantity_ == kKirchhoffIndex ? scaled(0) : (scaled(v) + scaled(u) - mean) / count;
      }
    });
  }

  // Nothing changes with a short circuit, or with an edge of no weight between two pieces.
  template <class Team>
  TS_FUNCTION void store_gradient(const Team& team) const {
    const Rescale<double> rescale(2 * exponent_ - slope_exponent_, has_failed_);
    team.each(0, edges_.count, [&](int e) {
      const SmallEntry edge = edges_.at[e];
      const bool matters = are_joined(edge.low, edge.high) && resistance(edge.low, edge.high) != 0;
      out_[edge.index] = rescale(matters ? slope(edge.low, edge.high) : 0);
    });
  }

  int quantity_, size_, padded_;
  List edges_, queries_;
  const double *weights_, *cotangent_;
  double *out_, *triangle_;
  SmallScratch* scratch_;
  // Weights and slopes are multiplied by 2 to these powers.
  double exponent_ = 0, slope_exponent_ = 0;
  // By a weight that is negative or NaN, or a cotangent that is not finite; and by zero weights.
  bool has_failed_ = false, is_split_ = false;
};

}  // namespace
}  // namespace ts
