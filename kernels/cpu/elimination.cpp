// Gaussian elimination on graphs, which runs on the host and has no use for SIMD.
//
// Nodes are numbered in their order of elimination. Column v of a factor lists the later
// neighbours a that v has when its turn comes, with multipliers p_a = w_a / d of its degree d.
// torchsketch/graph/exact/_portable_elimination.py has the same functions in Python.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/complex.h>

#include <algorithm>
#include <complex>
#include <vector>

#include "../graph/dual.h"
#include "arrays.h"
#include "watch.h"

namespace ts {
namespace {

// Calls visit(v, row) for each entry of the factor, by rows, until it returns false. The earlier
// neighbours of `row` are earlier[starts[row]] onwards. Nodes from `stop` on add no fill.
template <class Visit>
bool walk_factor(In<Index> starts, In<int> earlier, int stop, Visit visit) {
  Watch watch;
  const int size = int(starts.size()) - 1;
  std::vector<int> parent(size, -1), seen(size, -1);
  for (int row = 0; row < size; ++row) {
    seen[row] = row;
    for (Index e = starts(row); e < starts(row + 1); ++e) {
      for (int v = earlier(e); seen[v] != row; v = parent[v]) {
        if (parent[v] < 0) parent[v] = row;
        seen[v] = row;
        if (!visit(v, row)) return false;
        watch.count(1);
        if (v >= stop) break;
      }
    }
  }
  return true;
}

// Adds the length of each column to `counts`. Gives up at `limit` entries in all.
bool count_columns(In<Index> starts, In<int> earlier, int stop, Index limit, Out<Index> counts) {
  return walk_factor(starts, earlier, stop, [&](int v, int) { return ++counts(v), --limit >= 0; });
}

// `next` holds the start of each column, and is used up.
void list_columns(In<Index> starts, In<int> earlier, int stop, Out<Index> next, Out<int> rows) {
  walk_factor(starts, earlier, stop, [&](int v, int row) { return rows(next(v)++) = row, true; });
}

// Where the entries (columns[k], wanted[k]) lie.
void locate(In<Index> starts, In<int> rows, In<int> columns, In<int> wanted, Out<Index> entries) {
  const int* row = rows.data();
  for (size_t k = 0; k < entries.size(); ++k) {
    const int v = columns(k), goal = wanted(k);
    Index place = starts(v);  // A search without branches, which would be hard to predict.
    for (Index left = starts(v + 1) - place; left > 1; left -= left / 2) {
      place += row[place + left / 2] <= goal ? left / 2 : 0;
    }
    entries(k) = place;
  }
}

// Turns the weights on the filled graph into multipliers, and sets 1 / d. Nothing is subtracted, so
// every number keeps its relative accuracy. Nodes from `stop` on are not eliminated. `listener` is
// told how many multiply-adds are done.
template <class T, class Stored>
void eliminate(In<Index> starts, In<int> rows, int stop, Out<Stored> entries, Out<Stored> pivots,
               nb::handle listener) {
  Watch watch(listener.ptr());
  const int size = int(starts.size()) - 1;
  T *multipliers = reinterpret_cast<T*>(entries.data()),
    *inverses = reinterpret_cast<T*>(pivots.data());
  const int* row = rows.data();
  std::vector<T> weights(size), degrees(size);
  // Each finished column waits in the list of the next node that it touches.
  std::vector<int> first(size, -1), following(size);
  std::vector<Index> cursor(size);
  const auto enlist = [&](int u, Index position) {
    if (position == starts(u + 1)) return;
    cursor[u] = position;
    following[u] = first[row[position]];
    first[row[position]] = u;
  };
  for (int v = 0; v < size; ++v) {
    for (Index e = starts(v); e < starts(v + 1); ++e) weights[row[e]] = multipliers[e];
    for (int u = first[v], next; u >= 0; u = next) {
      next = following[u];
      const T weight = multipliers[cursor[u]] * degrees[u];
      for (Index e = cursor[u] + 1, end = starts(u + 1); e < end; ++e) {
        weights[row[e]] += weight * multipliers[e];
      }
      watch.count(starts(u + 1) - cursor[u]);
      enlist(u, cursor[u] + 1);
    }
    for (Index e = starts(v); e < starts(v + 1); ++e) degrees[v] += weights[row[e]];
    inverses[v] = inverse_degree(degrees[v]);
    for (Index e = starts(v); e < starts(v + 1); ++e)
      multipliers[e] = weights[row[e]] * inverses[v];
    if (v < stop) enlist(v, starts(v));
  }
}

// R(v, u) = 1/d + sum_a p_a R(a, u) - 1/2 sum_ab p_a p_b R(a, b), on every edge of the filled
// graph. Those between nodes from `stop` on are given.
template <class T, class Stored>
void substitute(In<Index> starts, In<int> rows, int stop, In<Stored> entries, In<Stored> pivots,
                Out<Stored> out, nb::handle listener) {
  Watch watch(listener.ptr());
  const int size = int(starts.size()) - 1;
  const T* multipliers = reinterpret_cast<const T*>(entries.data());
  const T* inverses = reinterpret_cast<const T*>(pivots.data());
  T* R = reinterpret_cast<T*>(out.data());
  const int* row = rows.data();
  struct Node {
    T multiplier, mean;
  };
  std::vector<Node> nodes(size);
  for (int v = stop - 1; v >= 0; --v) {
    const Index begin = starts(v), end = starts(v + 1);
    for (Index e = begin; e < end; ++e) nodes[row[e]] = {multipliers[e], T{}};
    for (Index e = begin; e + 1 < end; ++e) {
      const int a = row[e], last = row[end - 1];
      const T multiplier = multipliers[e];
      T sum{};
      for (Index f = starts(a), past = starts(a + 1); f < past && row[f] <= last; ++f) {
        nodes[row[f]].mean += multiplier * R[f];
        sum += nodes[row[f]].multiplier * R[f];
      }
      nodes[a].mean += sum;
      watch.count(end - e);
    }
    T spread{};
    for (Index e = begin; e < end; ++e) spread += multipliers[e] * nodes[row[e]].mean;
    for (Index e = begin; e < end; ++e) {
      R[e] = inverses[v] + (nodes[row[e]].mean + spread * -0.5);
      nodes[row[e]].multiplier = T{};
    }
  }
}

// The energy of a unit current between each pair of one component. Elimination carries the
// current only along the paths from its two ends to the root of the elimination tree.
void pair_energies(In<Index> starts, In<int> rows, In<double> multipliers, In<double> inverses,
                   In<int> pairs, Out<double> out) {
  const int size = int(inverses.size());
  std::vector<double> current(size);
  Watch watch;
  for (size_t k = 0; k < out.size(); ++k) {
    int a = pairs(2 * k), b = pairs(2 * k + 1);
    current[a] += 1;
    current[b] -= 1;
    out(k) = 0;
    for (int v = std::min(a, b); v < size; v = std::min(a, b)) {
      const double flow = current[v];
      current[v] = 0;
      out(k) += flow * flow * inverses(v);
      for (Index e = starts(v); e < starts(v + 1); ++e) current[rows(e)] += flow * multipliers(e);
      watch.count(1 + starts(v + 1) - starts(v));
      const int parent = starts(v) < starts(v + 1) ? rows(starts(v)) : size;
      if (a == v) a = parent;
      if (b == v) b = parent;
    }
  }
}

}  // namespace

void bind_elimination(nb::module_& module) {
  // Without conversion, an output of the wrong type is an error, not a copy that is thrown away.
  const nb::call_guard<nb::gil_scoped_release> released;
  const auto same = nb::arg().noconvert();
  module.def("count_columns", count_columns, same, same, same, same, same, released);
  module.def("list_columns", list_columns, same, same, same, same, same, released);
  module.def("locate", locate, same, same, same, same, same, released);
  module.def("pair_energies", pair_energies, same, same, same, same, same, same, released);
  const auto define = [&](auto eliminating, auto substituting) {
    module.def("eliminate", eliminating, same, same, same, same, same, same, released);
    module.def("substitute", substituting, same, same, same, same, same, same, same, released);
  };
  define(eliminate<double, double>, substitute<double, double>);
  define(eliminate<Dual<double>, std::complex<double>>,
         substitute<Dual<double>, std::complex<double>>);
}

}  // namespace ts
