// One item of a job, as the arithmetic sees it.
#pragma once

#include "../lane.h"
#include "job.h"

namespace ts {
namespace {

template <class T>
struct View {
  T* data;
  Index row, column;

  TS_INLINE T& operator()(Index i, Index j) const { return data[i * row + j * column]; }
  TS_INLINE View from_row(Index i) const { return {data + i * row, row, column}; }
  TS_INLINE View from_column(Index j) const { return {data + j * column, row, column}; }
  TS_INLINE View transposed() const { return {data, column, row}; }
};

// Nearly every item is done at the first attempt. badly_scaled.h says which need another, and why.
enum Attempt { kFirst, kDropNoise, kPivotRows, kAttempts };

// In place of its rank, an item that needs another attempt returns this.
TS_INLINE constexpr int asking_for(Attempt attempt) { return kDeclined - attempt; }

struct Shape {
  Index rows;
  int columns, nrhs;
  int chunk;  // how many rows are held at a time
  Attempt attempt = kFirst;
  bool paired = false, compressed = false;  // as in Job

  TS_INLINE int scratch_columns(int operation) const {
    return operation == kSolveWide ? columns : operation == kGradient ? columns + nrhs : 0;
  }

  TS_INLINE Index rows_of(int slot) const {
    if (slot == kShortSide || slot == kShortOut || slot == kDualOut || slot == kCouplingOut)
      return columns;
    const bool single = slot == kRidge || slot == kRtol || slot == kAtol || slot >= kRidgeOut;
    return single ? 1 : rows;
  }

  TS_INLINE int columns_of(int slot) const {
    if (slot == kMatrix || slot == kMatrixOut || slot == kCouplingOut) return columns;
    const bool side = slot == kLongSide || slot == kShortSide || slot == kLongOut ||
                      slot == kShortOut || (slot >= kResidualOut && slot <= kDualOut) ||
                      slot == kResiduals;
    return side ? nrhs : 1;
  }
};

// The same shape, but CUDA's compiler cannot tell. In a loop, what follows from it is then computed
// where it is needed. Otherwise that would move out of the loop, and hold registers throughout.
TS_INLINE Shape opaque(Shape shape) {
#ifdef __CUDACC_RTC__
  asm volatile("" : "+r"(shape.columns), "+r"(shape.nrhs), "+r"(shape.chunk));
#endif
  return shape;
}

template <class T>
struct Item {
  View<T> views[kSlots];
  RealOf<T> default_rtol, entry_eps;

  TS_INLINE bool has(int slot) const { return views[slot].data != nullptr; }
  TS_INLINE const View<T>& operator[](int slot) const { return views[slot]; }
  TS_INLINE T option(Slot slot) const { return has(slot) ? *views[slot].data : T{}; }
};

TS_INLINE Index count_declined(const Job& job) {
  Index count = 0;
  for (Index index = 0; index < job.batch; ++index) count += job.rank[index] == kDeclined;
  return count;
}

// Item `index` of the job, read and written where it lies.
template <class Real>
TS_INLINE Item<Real> item_in_place(const Job& job, Index index) {
  Item<Real> item;
  TS_UNROLL
  for (int slot = 0; slot < kSlots; ++slot) {
    const Strides& strides = job.strides[slot];
    Real* data = static_cast<Real*>(job.data[slot]);
    item.views[slot] = {data ? data + index * strides.item : nullptr, strides.row, strides.column};
  }
  item.default_rtol = Real(job.default_rtol);
  item.entry_eps = Real(job.entry_eps);
  return item;
}

}  // namespace
}  // namespace ts
