// Runs small items side by side, one in each SIMD lane.
#pragma once

#include "../dense/item.h"
#include "transpose.h"
#include "watch.h"

namespace ts {
namespace {

// One run of a solver on a vector of items.
struct Turn {
  Attempt attempt;
  // Whether the solver may hand lanes back, to be run with others of their kind, and those it did.
  bool may_postpone;
  MaskOf<Vector<TS_REAL>> postponed{};
};

// The base of a Solver whose operands are those of dense/job.h.
struct WithShape {
  using Layout = Shape;
  static Shape layout_of(const Job& job) {
    return {job.rows, int(job.columns), int(job.nrhs), int(job.rows)};
  }
};

// `Solver` has entries_needed(), and solve(item, memory, turn), which returns the ranks. Its Layout
// gives the shape of each operand.
template <class Solver>
class LaneBatch {
  using Real = TS_REAL;
  using T = Vector<Real>;
  static constexpr int lanes = kLanes<Real>;

 public:
  using Entry = T;
  static constexpr int grain = lanes;

  LaneBatch(const Job& job, int operation, int, Watch&)
      : job_(job), shape_(Solver::layout_of(job)), solver_(operation, shape_) {}

  Index entries_needed() {
    Index total = solver_.entries_needed();
    for (int slot = 0; slot < kSlots; ++slot) total += staged_size(slot);
    return total;
  }

  // Operands are staged in the order in which they lie in memory.
  void use(T* memory) {
    item_.default_rtol = Real(job_.default_rtol);
    item_.entry_eps = Real(job_.entry_eps);
    for (int slot = 0; slot < kSlots; ++slot) {
      if (!job_.data[slot]) continue;
      item_.views[slot] = by_rows(slot) ? View<T>{memory, shape_.columns_of(slot), 1}
                                        : View<T>{memory, 1, shape_.rows_of(slot)};
      memory += staged_size(slot);
      transfers_[operands_++] = plan_transfer(slot);
      inputs_ += slot < kInputs;
    }
    workspace_ = memory;
  }

  void run(Index begin, Index end) {
    for (Index first = begin; first < end; first += lanes) {
      // Spare lanes repeat the last item.
      Index items[lanes];
      for (int lane = 0; lane < lanes; ++lane) items[lane] = smaller(first + lane, end - 1);
      prefetch(kMatrix, first + lanes);
      prefetch(kLongSide, first + lanes);
      prefetch(kMatrixOut, first);
      solve(items, int(smaller(end - first, Index(lanes))), kFirst, true);
    }
  }

  // Runs the items that are waiting. An attempt only ever asks for a later one.
  void finish() {
    for (int attempt = kFirst; attempt < kAttempts; ++attempt) run_waiting(Attempt(attempt));
  }

 private:
  struct Waiting {
    Index items[lanes];
    int count = 0;
  };

  void run_waiting(Attempt attempt) {
    Waiting taken = waiting_[attempt];
    if (taken.count == 0) return;
    waiting_[attempt].count = 0;
    for (int lane = taken.count; lane < lanes; ++lane) taken.items[lane] = taken.items[0];
    solve(taken.items, taken.count, attempt, false);
  }

  void wait_for(Attempt attempt, Index item) {
    Waiting& waiting = waiting_[attempt];
    waiting.items[waiting.count++] = item;
    if (waiting.count == lanes) run_waiting(attempt);
  }

  Index staged_size(int slot) const {
    return job_.data[slot] ? shape_.rows_of(slot) * shape_.columns_of(slot) : 0;
  }

  bool by_rows(int slot) const {
    if (shape_.rows_of(slot) == 1 || shape_.columns_of(slot) == 1) return shape_.rows_of(slot) == 1;
    return job_.strides[slot].column == 1 || job_.strides[slot].row != 1;
  }

  // The hardware prefetcher does not follow accesses that hop between matrices.
  void prefetch(int slot, Index first) const {
    const Strides& strides = job_.strides[slot];
    if (!job_.data[slot] || first + lanes > job_.batch || strides.item != staged_size(slot)) return;
    const Real* start = static_cast<const Real*>(job_.data[slot]) + first * strides.item;
    for (Index e = 0; e < lanes * strides.item; e += 64 / sizeof(Real)) {
      __builtin_prefetch(start + e, 0, 2);
    }
  }

  // How an operand moves between memory and its staging area: `runs` runs of `count` entries.
  struct Transfer {
    Real* data;
    T* staged;
    Index item, gap, stride;
    int runs, count;
  };

  Transfer plan_transfer(int slot) const {
    const Strides& strides = job_.strides[slot];
    const int rows = int(shape_.rows_of(slot)), columns = shape_.columns_of(slot);
    Real* data = static_cast<Real*>(job_.data[slot]);
    T* staged = item_.views[slot].data;
    Transfer plan{data, staged, strides.item, strides.row, strides.column, rows, columns};
    if (!by_rows(slot))
      plan = {data, staged, strides.item, strides.column, strides.row, columns, rows};
    if (plan.gap == plan.count * plan.stride) {
      plan.count *= plan.runs;
      plan.runs = 1;
    }
    return plan;
  }

  // `offset(lane)` is the lane's item, counted from item `first`.
  template <bool inwards, class Offset>
  TS_INLINE void move(const Transfer& plan, Index first, Offset offset) {
    for (int r = 0; r < plan.runs; ++r) {
      Real* start = plan.data + first * plan.item + r * plan.gap;
      const Index item = plan.item;
      const auto run = [&](int lane) { return start + offset(lane) * item; };
      T* staged = plan.staged + r * plan.count;
      if (inwards) {
        Transposer<Real>::gather(staged, 1, run, plan.stride, plan.count);
      } else {
        Transposer<Real>::scatter(staged, 1, run, plan.stride, plan.count);
      }
    }
  }

  template <bool inwards>
  void transfer(const Transfer& plan, const Index (&items)[lanes], bool consecutive) {
    if (!consecutive) return move<inwards>(plan, 0, [&](int lane) { return items[lane]; });
    if (plan.item != 1 || plan.runs * plan.count != 1) {
      return move<inwards>(plan, items[0], [](int lane) { return lane; });
    }
    void *memory = plan.data + items[0], *staged = plan.staged;
    __builtin_memcpy(inwards ? staged : memory, inwards ? memory : staged, sizeof(T));
  }

  // The first `count` items are distinct. Those that are `fresh` follow each other in the batch.
  void solve(const Index (&items)[lanes], int count, Attempt attempt, bool fresh) {
    const bool consecutive = fresh && count == lanes;
    for (int t = 0; t < inputs_; ++t) transfer<true>(transfers_[t], items, consecutive);
    Turn turn{attempt, fresh && job_.batch > lanes};
    const T rank = solver_.solve(item_, workspace_, turn);
    for (int t = inputs_; t < operands_; ++t) transfer<false>(transfers_[t], items, consecutive);
    if (job_.rank) store_ranks(rank, items, consecutive);
    const MaskOf<T> postponed = turn.postponed, again = rank < splat<T>(kDeclined);
    if (!any<T>(postponed | again)) return;
    for (int lane = 0; lane < count; ++lane) {
      if (postponed[lane]) wait_for(kFirst, items[lane]);
      if (again[lane]) wait_for(Attempt(kDeclined - int(rank[lane])), items[lane]);
    }
  }

  TS_INLINE void store_ranks(T rank, const Index (&items)[lanes], bool consecutive) {
    const auto ranks = __builtin_convertvector(rank, Vector<Index, lanes * sizeof(Index)>);
    if (consecutive) {
      __builtin_memcpy(job_.rank + items[0], &ranks, sizeof ranks);
    } else {
      for (int lane = 0; lane < lanes; ++lane) job_.rank[items[lane]] = ranks[lane];
    }
  }

  const Job& job_;
  const typename Solver::Layout shape_;
  Solver solver_;
  Item<T> item_{};
  T* workspace_ = nullptr;
  Transfer transfers_[kSlots];
  int inputs_ = 0, operands_ = 0;
  Waiting waiting_[kAttempts];
};

}  // namespace
}  // namespace ts
