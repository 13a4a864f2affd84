// What a sketch kernel is asked to do. Python reads its layout from this file.
//
// S is a sparse sign matrix, dim x size. Its columns are cut into `nonzeros` bands, and each row
// has one entry in each band, stored as the code 2 * column + (1 if negative).
#pragma once

namespace ts {

enum SketchOperation {
  kWords,        // out[e] = random word e, for e < count, as 64-bit integers
  kGaussian,     // out[e] = standard normal e
  kSignCodes,    // out[e] = code e of S, as 32-bit integers
  kDenseTimes,   // out (batch x count x size) = values (batch x count x dim) times S
  kSparseTimes,  // the same for `count` compressed rows
};

struct SketchJob {
  unsigned long long key, stream;
  long long count, dim, size, nonzeros, batch;
  long long item, row, column;  // strides of dense values
  long long out_row, out_column;
  double scale;  // the magnitude of the entries of S
  void* out;
  const void* values;
  const int* codes;
  const long long *starts, *indices;
};

}  // namespace ts
