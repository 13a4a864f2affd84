// What the kernel for small graphs is asked to do. torchsketch/graph/exact/_small.py packs it.
#pragma once

namespace ts {

constexpr int kLargestSmallGraph = 64;

enum SmallQuantity {
  kPairResistances,  // a query is a pair of nodes
  kDiagonal,         // that of L^+; the queries are the nodes, in order
  kFarness,          // the sum of a node's resistances; likewise
  kKirchhoffIndex,   // one query
};

// An edge or a query, with its nodes as numbered in their component. low <= high.
struct SmallEntry {
  int index;  // in the caller's order
  short low, high;
};

// As `high`, for a pair whose second node is in another component.
constexpr int kElsewhere = kLargestSmallGraph;

// Entries by components.
struct SmallEntries {
  const long long* starts;
  const SmallEntry* at;
};

// A graph is one component under one weighting. Components come largest first.
struct SmallGraphsJob {
  long long quantity, items, components, edge_count, query_count;
  const int* sizes;
  SmallEntries edges, queries;
  const double* weights;    // items x edge_count
  const double* cotangent;  // items x query_count; or null, for the values
  double* out;              // items x query_count, or the gradient, items x edge_count
};

}  // namespace ts
