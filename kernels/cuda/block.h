// What all CUDA kernels use to move data.
#pragma once

#include "../dense/item.h"

// The one array of shared memory, whose size the launch gives.
extern __shared__ __align__(16) unsigned char ts_shared[];

namespace ts {
namespace {

// Entries that move by the widest loads and stores.
template <class Real, int N>
struct alignas(N * sizeof(Real) < 16 ? N * sizeof(Real) : 16) Run {
  Real at[N];
};

// Walks the entries first, first + step, ... of a matrix by rows, with no division on the way.
struct Cursor {
  int row, column, down, across, width;

  TS_INLINE Cursor(int first, int step, int length) : width(length) {
    // Rounding cannot move a quotient past a whole number, as `first` and `step` are at most 1024.
    const float reciprocal = 1 / float(larger(length, 1));
    row = length ? int((first + 0.5f) * reciprocal) : 1 << 30,
    down = int((step + 0.5f) * reciprocal);
    column = first - row * length, across = step - down * length;
  }

  // Returns whether it went past the end of a row.
  TS_INLINE bool advance() {
    row += down, column += across;
    if (column < width) return false;
    ++row, column -= width;
    return true;
  }
};

// A thread's entries of a matrix in global memory, and their places in a copy of it. Neighbouring
// threads have neighbouring global addresses.
template <class Stored, class Real>
struct Walk {
  int left;  // entries of all threads, from this one on
  Stored* outside;
  Real* inside;

  TS_INLINE Walk(View<Stored> view, View<Real> copy, int rows, int columns, int thread, int threads)
      : left(rows * columns - thread),
        at_(thread, threads, view.column == 1 && columns > 1 ? columns : rows) {
    if (view.column != 1 || columns == 1) view = view.transposed(), copy = copy.transposed();
    outside = &view(at_.row, at_.column);
    outer_step_ = at_.down * view.row + at_.across * view.column;
    outer_wrap_ = outer_step_ + view.row - at_.width * view.column;
    const int row = copy.row, column = copy.column;
    inside = copy.data + (at_.row * row + at_.column * column);
    inner_step_ = at_.down * row + at_.across * column;
    inner_wrap_ = inner_step_ + row - at_.width * column;
  }

  // Whether global memory is one run, which spares 64-bit arithmetic.
  TS_INLINE bool is_dense(int threads) const {
    return outer_step_ == threads && outer_wrap_ == threads;
  }

  template <bool dense = false>
  TS_INLINE void advance(int threads) {
    const bool wraps = at_.advance();
    outside += dense ? threads : wraps ? outer_wrap_ : outer_step_;
    inside += wraps ? inner_wrap_ : inner_step_, left -= threads;
  }

 private:
  Cursor at_;
  Index outer_step_, outer_wrap_;
  int inner_step_, inner_wrap_;
};

// Makes the copy, with N loads of each thread in flight.
template <int N, class Stored, class Real>
TS_INLINE void read_matrix(Walk<Stored, Real> walk, int threads) {
  const auto read = [&](auto dense) {
    TS_FOR (; walk.left > (N - 1) * threads;) {
      Stored values[N];
      Real* places[N];
      TS_UNROLL
      for (int e = 0; e < N; ++e, walk.template advance<decltype(dense)::value>(threads))
        values[e] = *walk.outside, places[e] = walk.inside;
      TS_UNROLL
      for (int e = 0; e < N; ++e) *places[e] = values[e];
    }
  };
  if constexpr (N > 1) {
    walk.is_dense(threads) ? read(Count<true>{}) : read(Count<false>{});
    read_matrix<(N + 3) / 4>(walk, threads);
  } else {
    read(Count<false>{});
  }
}

}  // namespace
}  // namespace ts
