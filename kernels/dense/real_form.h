// A complex job as a real one of twice the size.
//
// An entry a + ib of the matrix becomes the block [a -b; b a], and one of a side the column (a; b).
// That matrix has each singular value twice.
#pragma once

#include "item.h"

namespace ts {
namespace {

// One operand of one item, and its real form.
template <class Real>
struct RealFormOf {
  View<Real> given, form;
  Index rows, columns;  // of the operand
  bool is_matrix, is_real, is_weights;
  Real sign;

  TS_INLINE RealFormOf(const Job& job, int slot, Index index, const Job& real, Index real_index)
      : is_matrix(slot == kMatrix || slot == kMatrixOut),
        is_real((slot >= kWeights && slot <= kAtol) || slot == kResiduals),
        is_weights(slot == kWeights),
        // A pseudoinverse is written through the opposite orientation to its matrix.
        sign(slot == kMatrix      ? job.imaginary
             : slot == kMatrixOut ? -job.imaginary
                                  : 1) {
    const Shape shape{job.rows, int(job.columns), int(job.nrhs), 0};
    rows = shape.rows_of(slot), columns = shape.columns_of(slot);
    const Strides &strides = job.strides[slot], &own = real.strides[slot];
    const Index parts = is_real ? 1 : 2;
    given = {static_cast<Real*>(job.data[slot]) + index * strides.item * parts, strides.row * parts,
             strides.column * parts};
    form = {static_cast<Real*>(real.data[slot]) + real_index * own.item, own.row, own.column};
  }

  // Of a matrix alone.
  TS_INLINE RealFormOf(View<Real> matrix, View<Real> real, int imaginary)
      : given(matrix),
        form(real),
        is_matrix(true),
        is_real(false),
        is_weights(false),
        sign(imaginary) {}

  template <bool inwards>
  TS_INLINE void move(Index i, Index j) const {
    Real* const z = &given(i, j);
    const Index top = 2 * i, left = is_matrix ? 2 * j : j;
    if constexpr (inwards) {
      const Real a = z[0], b = is_real ? a : sign * z[1];
      form(top, left) = a;
      if (!is_real || is_weights) form(top + 1, left) = b;
      if (is_matrix) form(top, left + 1) = -b, form(top + 1, left + 1) = a;
    } else if (is_matrix) {
      // Either column alone would mix the rounding errors of two different inverses.
      const Real a = form(top, left) / 2 + form(top + 1, left + 1) / 2;
      z[1] = sign * (form(top + 1, left) / 2 - form(top, left + 1) / 2), z[0] = a;
    } else {
      z[0] = form(top, left);
      if (!is_real) z[1] = sign * form(top + 1, left);
    }
  }
};

}  // namespace
}  // namespace ts
