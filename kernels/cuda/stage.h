// One thread per tiny matrix. A block moves its operands through shared memory, so that global
// accesses are coalesced.
#pragma once

#include "block.h"

namespace ts {

struct ThreadArguments {
  Job job;
  long long pitch;      // odd, so that threads use different banks
  long long operation;  // as in the options
};

namespace {

using Real = TS_REAL;
constexpr int kThreads = 64;

// The items [first, first + count) of a job in shared memory, `pitch` entries apart.
// `Layout` gives the shape of each operand, and says which of them the kernel uses.
template <class Layout>
struct Stage {
  const Job& job;
  Layout shape;
  Index first;
  int count, pitch;

  TS_INLINE Stage(const ThreadArguments& arguments, Layout layout, Index first_item)
      : job(arguments.job),
        shape(layout),
        first(first_item),
        count(int(smaller(job.batch - first, Index(blockDim.x)))),
        pitch(int(arguments.pitch)) {}

  // Brings the inputs in, and returns whether this thread has an item.
  TS_INLINE bool enter() const {
    move_all<0, kInputs>();
    __syncthreads();
    return int(threadIdx.x) < count;
  }

  TS_INLINE Item<Real> own_item() const {
    Item<Real> item;
    item.default_rtol = Real(job.default_rtol);
    item.entry_eps = Real(job.entry_eps);
    TS_UNROLL
    for (int slot = 0; slot < kSlots; ++slot)
      item.views[slot] = {size_of(slot) ? staged(threadIdx.x, slot) : nullptr,
                          shape.columns_of(slot), 1};
    return item;
  }

  // No barrier follows, as the next inputs have places of their own.
  TS_INLINE void leave() const {
    __syncthreads();
    move_all<kInputs, kSlots>();
  }

 private:
  TS_INLINE int size_of(int slot) const {
    return Layout::uses(slot) && job.data[slot] ? int(shape.rows_of(slot)) * shape.columns_of(slot)
                                                : 0;
  }

  TS_INLINE Real* staged(int item, int slot) const {
    int offset = item * pitch;
    TS_UNROLL
    for (int earlier = 0; earlier < slot; ++earlier) offset += size_of(earlier);
    return reinterpret_cast<Real*>(ts_shared) + offset;
  }

  // The operands in slots [slot, end).
  template <int slot, int end>
  TS_INLINE void move_all() const {
    if constexpr (Layout::uses(slot)) {
      if (size_of(slot)) move<slot, (slot < kInputs)>();
    }
    if constexpr (slot + 1 < end) move_all<slot + 1, end>();
  }

  template <int slot, bool inwards>
  TS_INLINE void move() const {
    const Strides& strides = job.strides[slot];
    const int rows = int(shape.rows_of(slot)), columns = shape.columns_of(slot);
    const int size = rows * columns;
    Real* const start = static_cast<Real*>(job.data[slot]) + first * strides.item;
    Real* const own = staged(0, slot);
    // Entry `index` of the block's items, if each lies by rows or by columns.
    const auto inside = [&](unsigned index, bool by_rows) -> Real& {
      const unsigned e = index % size;
      return own[index / size * pitch + (by_rows ? e : e % rows * columns + e / rows)];
    };
    const auto lies = [&](Index row, Index column) {
      return strides.item == size && (rows == 1 || strides.row == row) &&
             (columns == 1 || strides.column == column);
    };
    // Nearly all blocks come here, where a thread has several loads in flight.
    const auto move_dense = [&](bool by_rows) {
      constexpr int N = 16;
      TS_FOR (int done = 0; done < size; done += N) {
        Real values[N];
        const unsigned index = done * kThreads + threadIdx.x % kThreads;
        TS_FOR (int t = 0; t < smaller(N, size - done); ++t)
          values[t] = inwards ? start[index + t * kThreads] : inside(index + t * kThreads, by_rows);
        TS_FOR (int t = 0; t < smaller(N, size - done); ++t)
          (inwards ? inside(index + t * kThreads, by_rows) : start[index + t * kThreads]) =
              values[t];
      }
    };
    if (count == kThreads && lies(columns, 1)) return move_dense(true);
    if (count == kThreads && size > rows && size > columns && lies(1, rows))
      return move_dense(false);
#pragma unroll 1
    for (unsigned index = threadIdx.x; index < unsigned(count * size); index += kThreads) {
      Real& outside = start[index / size * strides.item + index % size / columns * strides.row +
                            index % columns * strides.column];
      inwards ? inside(index, true) = outside : outside = inside(index, true);
    }
  }
};

}  // namespace
}  // namespace ts
