// What the QR, Gram and inverse kernels are asked to do. Python reads its layout from this file.
//
// Kernels see every matrix in its tall orientation T (rows >= columns); a wide matrix arrives with
// its strides swapped. Below, S is (T'WT + ridge)^+ under the cutoff, and W is diag(weights).
#pragma once

namespace ts {

enum Operation {
  kPinv,       // matrix_out = T S
  kSolveTall,  // short_out = S T'W long_side, and residuals
  kSolveWide,  // long_out = T S short_side, and residuals
  kGradient,   // each *_out = the gradient of trace(long_side' W T S short_side) in that input
  kCompress,  // matrix_out and long_out, of columns + 1 rows, pose the same tall problem unweighted
};

enum Slot {
  kMatrix,     // rows x columns
  kLongSide,   // rows x nrhs
  kShortSide,  // columns x nrhs; absent means the identity
  kWeights,    // rows x 1
  kRidge,
  kRtol,
  kAtol,
  kMatrixOut,
  kLongOut,
  kShortOut,
  kWeightsOut,
  kResidualOut,  // of kGradient: long_side - T S T'W long_side
  kImageOut,     // of kGradient: T S short_side
  kDualOut,      // of kGradient: S short_side
  kCouplingOut,  // of kGradient, below full rank: the Psi of gradient.h
  kScratch,      // if rows > chunk: rows x Shape::scratch_columns
  kRidgeOut,
  kResiduals,  // 1 x nrhs
  kInverse,    // an input, rows x columns: T S, which only cuda/pinv_gradient.cu is given
  kSlots,
  kInputs = kMatrixOut,
};

// The rank of an item that a kernel leaves to the next route. Its other outputs mean nothing.
constexpr int kDeclined = -2;
// On the CPU, an item with more columns than this that needs an SVD may be left to LAPACK, whose
// SVD is faster at such sizes.
constexpr int kMostJacobiColumns = 96;

// In entries.
struct Strides {
  long long item, row, column;
};

struct Job {
  long long batch, rows, columns, nrhs;
  long long resumes;     // whether only the items whose rank is kDeclined are to be done
  long long widens;      // whether the Gram kernel sums single precision in double
  long long imaginary;   // 0 for real entries; else the sign of their imaginary parts in T
  long long paired;      // whether T is the real form of a complex matrix (real_form.h)
  long long compressed;  // whether T comes from kCompress, or from the Gram matrix of a taller one
  long long in_lanes;    // on the CPU, whether each SIMD lane takes an item
  double default_rtol;
  double entry_eps;  // larger than the precision's own if the entries were widened
  Strides strides[kSlots];
  void* data[kSlots];  // null for an absent operand
  long long* rank;     // one per item; null for a decomposition
};

}  // namespace ts
