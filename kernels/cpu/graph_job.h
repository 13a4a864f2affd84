// What the CPU's graph kernel is asked to do. torchsketch/graph/iterative/_panels.py packs it.
//
// The matrices hold the rows of `copies` weightings of one graph. Counts and node numbers are those
// of one copy. A panel is as many right-hand sides of a copy as there are lanes, and one worker
// solves it from start to end.
#pragma once

namespace ts {

enum GraphOperation {
  kSubstitute,  // values = the factor's inverse times values
  kSolve,       // values = L^+ values, up to a constant on each component, by conjugate gradients
  kEmbed,       // values = L^+ times the probes
  kDistances,   // values[worker][pair] += the squared distances between those rows
  kLocalDistances,  // the same, after each row has become the weighted mean of its neighbours
};

// Compressed rows.
struct SparseRows {
  const long long* starts;
  const int* columns;
  const void* values;
};

struct GraphJob {
  unsigned long long key;
  long long copies, nodes, edges, pair_count;
  long long first, count;  // the probes or right-hand sides; `first` is a multiple of 32
  long long workers, most_iterations;
  double tolerance;  // on the error in the energy norm, relative to the solution
  SparseRows adjacency, lower, upper;
  const int* signed_edges;  // for each entry of `adjacency`; see graph/probes.h
  const void* inverses;     // 1 / d; 0 grounds a node
  const int* pairs;
  void* values;     // copies x nodes x count, or workers x copies x pair_count
  void* workspace;  // workers x 4 x nodes x lanes, on a 64-byte boundary
  unsigned* words;  // workers x (edges + 4)
  int* iterations;  // for each worker: the most that a panel took
};

}  // namespace ts
