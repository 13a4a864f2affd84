// One pass over a tall row-major matrix T for r = side - T z and T'r, which is the work of an
// iteration of least squares. Python reads its layout from this file.
#pragma once

namespace ts {

// Vectors are contiguous, and follow each other. Each slab of rows has its own share of T'r, so
// that the sum does not depend on the threads.
struct ResidualJob {
  long long rows, columns, nrhs, stride, slabs;
  const void *matrix, *z;
  void* r;             // nrhs x rows; holds the right-hand sides on entry
  void* partial_sums;  // slabs x nrhs x columns; zero on entry
};

}  // namespace ts
