// What a dense kernel is asked to do. torchsketch/backends/_dense_job.py packs the same layout.
//
// Kernels see every matrix in its tall orientation T (rows >= columns); a wide matrix arrives with
// its strides swapped. Below, S is (T'WT + ridge)^+ under the cutoff, and W is diag(weights).
#pragma once

namespace ts {

enum Operation {
  kPinv,       // matrix_out = T S
  kSolveTall,  // short_out = S T'W long_side, and residuals
  kSolveWide,  // long_out = T S short_side, and residuals; matrix_out is scratch if rows > chunk
  kGradient,   // each *_out = the gradient of trace(long_side' W T S short_side) in that input
};

enum Slot {
  kMatrix,     // rows x columns
  kLongSide,   // rows x sides
  kShortSide,  // columns x sides; absent means the identity
  kWeights,    // rows x 1
  kRidge,
  kRtol,
  kAtol,
  kMatrixOut,
  kLongOut,
  kShortOut,
  kWeightsOut,
  kRidgeOut,
  kResiduals,  // 1 x sides
  kSlots,
  kInputs = kMatrixOut,
};

// On the CPU, an item with more columns than this that needs an SVD may be left to LAPACK, whose
// SVD is faster at such sizes. It then gets the rank kDeclined and no other output.
constexpr int kMostJacobiColumns = 96, kDeclined = -2;

// In entries.
struct Strides {
  long long item, row, column;
};

struct Job {
  long long batch, rows, columns, sides;
  double default_rtol;
  Strides strides[kSlots];
  void* data[kSlots];  // null for an absent operand
  long long* rank;     // one per item, or null
};

}  // namespace ts
