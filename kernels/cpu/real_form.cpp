// Runs a complex dense job on its real form, a few items at a time. If a cutoff parts two twin
// singular values, the item is declined.
#include "../dense/real_form.h"

#include <vector>

#include "buffer.h"
#include "entry.h"
#include "threads.h"
#include "watch.h"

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
        move<true>({job_, slot, items[e], real, e}, threads);
    }
    if (kernel(operation, &real, threads) == kOutOfMemory) return false;
    for (Index e = 0; e < count; ++e) {
      const Index rank = ranks[e] < 0 ? ranks[e] : ranks[e] % 2 ? kDeclined : ranks[e] / 2;
      job_.rank[items[e]] = rank;
      for (int slot = kInputs; slot < kSlots && rank != kDeclined; ++slot) {
        if (job_.data[slot]) move<false>({job_, slot, items[e], real, e}, threads);
      }
    }
    return true;
  }

 private:
  template <bool inwards>
  static void move(const RealFormOf<Real> operand, int threads) {
    const Index rows = operand.rows, columns = operand.columns;
    const auto move_row = [=](Index i) {
      for (Index j = 0; j < columns; ++j) operand.template move<inwards>(i, j);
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
  Watch watch;
  in_parallel(together ? 1 : threads, [&] {
    const Buffer<Real> memory(queue.piece * form.item_size);
    for (Index begin, end; !watch.is_stopped() && queue.take(begin, end);) {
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
