// What the kernels of the decompositions are asked to do. They take the Job of dense/job.h, with
// operations and slots of their own. Python reads both from this file.
//
// T is `rows` x `columns`, and is not wide except for the null vector and its gradient.
#pragma once

#include "../dense/item.h"

namespace ts {
namespace {

// Those that share most of their code are neighbours, so that a range of them makes a CUDA kernel.
enum Factoring {
  kQr,          // T = left right^T
  kWideQr,      // T^T = right left^T
  kEigh,        // T = right diag(values) right'
  kSvd,         // T = left diag(values) right^T, with the signs of the right vectors fixed
  kWideSvd,     // the same, with those of the left vectors fixed
  kPolar,       // left = U V' and right = V, where T = U diag(values) V'
  kRotation,    // the same, with the last value negative if that makes det(left) positive
  kNullVector,  // vector = the last column of right = V, for the weighted T
  // These take real results of the above, with their cotangents, and give the gradient in `left`.
  kSvdGradient,
  kPolarGradient,
  kNullGradient,
  kEighGradient,
  kQrGradient,
};

// Any output may be absent. A complex operand has a second slot for its imaginary parts.
enum FactorSlot {
  kGiven,       // rows x columns: T, or for a gradient but kNullGradient the left factor
  kLeftBar,     // the cotangent of the left factor, or the imaginary parts of T
  kRowWeights,  // rows x 1
  kRight,       // columns x columns: V, or for kQrGradient R
  kRightBar,
  kValues,     // columns x 1
  kValuesBar,  // or, for kNullGradient, the cotangent of the vector
  kLeftOut,
  kLeftImag,
  kRightOut,
  kRightImag,
  kVectorOut,
  kVectorImag,
  kValuesOut,
  kWeightsBar,
  kFactorSlots,
};
static_assert(int(kLeftOut) == kInputs && int(kFactorSlots) <= kSlots);

// As Shape, for these slots.
struct FactorShape {
  int rows, columns;

  TS_INLINE static constexpr bool is_long(int slot) {
    return slot <= kLeftBar || slot == kLeftOut || slot == kLeftImag;
  }
  TS_INLINE static constexpr bool is_square(int slot) {
    return slot == kRight || slot == kRightBar || slot == kRightOut || slot == kRightImag;
  }
  TS_INLINE int rows_of(int slot) const {
    return is_long(slot) || slot == kRowWeights || slot == kWeightsBar ? rows : columns;
  }
  TS_INLINE int columns_of(int slot) const {
    return is_long(slot) || is_square(slot) ? columns : 1;
  }
};

}  // namespace
}  // namespace ts
