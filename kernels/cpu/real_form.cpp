// Runs a complex dense job as a real one of twice the size, a few items at a time.
//
// An entry a + ib of the matrix becomes the block [a -b; b a], and one of a side the column (a; b).
// That matrix has each singular value twice. If a cutoff parts two such twins, the item is
// declined.
#include <vector>

#include "../dense/item.h"
#include "buffer.h"
#include "entry.h"
#include "threads.h"

namespace ts {
namespace {

template <class Real>
class RealForm {
 public:
  RealForm(const Job& job, int operation) : job_(job), real_(job) {
    shape_ = {2 * job.rows, int(2 * job.columns), int(operation == kPinv ? 2 * job.nrhs : job.nrhs),
              0};
    real_.rows = shape_.rows, real_.columns = shape_.columns, real_.nrhs = shape_.nrhs;
    real_.imaginary = 0, real_.paired = 1;
    for (int slot = 0; slot < kSlots; ++slot) {
      const Index columns = shape_.columns_of(slot), size = shape_.rows_of(slot) * columns;
      real_.strides[slot] = {size, columns, 1};
      if (job.data[slot]) item_size += size;
    }
  }

  Index item_size = 0;

  // Solves these items in `memory`. Returns false if the kernel ran out of its own.
  bool solve(Kernel* kernel, int operation, int threads, const Index* items, Index count,
             Real* memory) const {
    Job real = real_;
    std::vector<long long> ranks(count, kDeclined);
    real.batch = count, real.rank = ranks.data();
    for (int slot = 0; slot < kSlots; ++slot) {
      if (!job_.data[slot]) continue;
      real.data[slot] = memory;
      memory += count * real.strides[slot].item;
      for (Index e = 0; e < count && slot < kInputs; ++e)
        move<true>(slot, items[e], staged(real, slot, e), threads);
    }
    if (kernel(operation, &real, threads) == kOutOfMemory) return false;
    for (Index e = 0; e < count; ++e) {
      const Index rank = ranks[e] < 0 ? ranks[e] : ranks[e] % 2 ? kDeclined : ranks[e] / 2;
      job_.rank[items[e]] = rank;
      for (int slot = kInputs; slot < kSlots && rank != kDeclined; ++slot) {
        if (job_.data[slot]) move<false>(slot, items[e], staged(real, slot, e), threads);
      }
    }
    return true;
  }

 private:
  static View<Real> staged(const Job& real, int slot, Index index) {
    const Strides& strides = real.strides[slot];
    return {static_cast<Real*>(real.data[slot]) + index * strides.item, strides.row, 1};
  }

  // Between one operand of an item and its real form.
  template <bool inwards>
  void move(int slot, Index index, View<Real> form, int threads) const {
    const bool is_matrix = slot == kMatrix || slot == kMatrixOut;
    const bool is_real = (slot >= kWeights && slot <= kAtol) || slot == kResiduals;
    const Strides& strides = job_.strides[slot];
    const Index parts = is_real ? 1 : 2, rows = (shape_.rows_of(slot) + 1) / 2;
    const Index columns = shape_.columns_of(slot) / (is_matrix ? 2 : 1);
    const View<Real> given{static_cast<Real*>(job_.data[slot]) + index * strides.item * parts,
                           strides.row * parts, strides.column * parts};
    // A pseudoinverse is written through the opposite orientation to its matrix.
    const Real sign = slot == kMatrix ? job_.imaginary : slot == kMatrixOut ? -job_.imaginary : 1;
    const auto move_row = [=](Index i) {
      for (Index j = 0; j < columns; ++j) {
        Real* const z = &given(i, j);
        const Index top = 2 * i, left = is_matrix ? 2 * j : j;
        if constexpr (inwards) {
          form(top, left) = z[0];
          if (!is_real || slot == kWeights) form(top + 1, left) = sign * z[parts - 1];
          if (is_matrix) form(top, left + 1) = -sign * z[1], form(top + 1, left + 1) = z[0];
        } else if (is_matrix) {
          // Either column alone would mix the rounding errors of two different inverses.
          z[0] = form(top, left) / 2 + form(top + 1, left + 1) / 2;
          z[1] = sign * (form(top + 1, left) / 2 - form(top, left + 1) / 2);
        } else {
          z[0] = form(top, left);
          if (!is_real) z[1] = sign * form(top + 1, left);
        }
      }
    };
    constexpr Index kEntriesToShare = 1 << 14;
    if (threads > 1 && rows * columns > kEntriesToShare) {
      return in_ranges(threads, rows, kEntriesToShare / 4 / columns + 1, move_row);
    }
    for (Index i = 0; i < rows; ++i) move_row(i);
  }

  const Job& job_;
  Job real_;
  Shape shape_;
};

}  // namespace

template <class Real>
Outcome on_real_form(Kernel* kernel, int operation, const Job& job, int threads) {
  // A piece stays in the L2 cache, and fills the lanes.
  constexpr Index kPieceEntries = 1 << 15;
  std::vector<Index> items;
  for (Index index = 0; index < job.batch; ++index) {
    if (!job.resumes || job.rank[index] == kDeclined) items.push_back(index);
  }
  const RealForm<Real> form(job, operation);
  const Index count = items.size(), fitting = kPieceEntries / form.item_size;
  WorkQueue queue{count, smaller(fitting >= 16 ? fitting / 16 * 16 : fitting + 1, count)};
  const bool together = count <= queue.piece || 4 * count <= 3 * threads;
  bool complete = true;
  in_parallel(together ? 1 : threads, [&] {
    const Buffer<Real> memory(queue.piece * form.item_size);
    for (Index begin, end; queue.take(begin, end);) {
      if (!memory.data || !form.solve(kernel, operation, together ? threads : 1, &items[begin],
                                      end - begin, memory.data)) {
        return __atomic_store_n(&complete, false, __ATOMIC_RELAXED);
      }
    }
  });
  return !complete ? kOutOfMemory : count_declined(job) ? kSomeDeclined : kDone;
}

template Outcome on_real_form<float>(Kernel*, int, const Job&, int);
template Outcome on_real_form<double>(Kernel*, int, const Job&, int);

}  // namespace ts
