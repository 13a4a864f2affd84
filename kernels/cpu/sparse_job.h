// One pass over a tall sparse matrix T, held by rows, which is the work of an iteration on the
// normal equations. Python reads its layout from this file.
#pragma once

namespace ts {

enum SparseOperation {
  kMisfit,       // T'W r for r = sides - T z, and below it the row r'W r
  kColumnSizes,  // the columns diag(T'WT) and |T|'W |T| 1
};

// Vectors are the columns of row-major matrices in double precision, and their number is even. Each
// slab of rows has its own sums, so that the result does not depend on the threads.
struct SparseJob {
  long long rows, columns, vectors, slabs;
  const long long* starts;
  const int* indices;
  const void* values;
  const double *weights, *rhs;  // null for ones, and for zeros
  const double* z;
  double* partial_sums;  // slabs x (columns + 1) x vectors; zero on entry
};

}  // namespace ts
