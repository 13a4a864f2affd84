// Shares out the items of a dense job among threads.
//
// A Batch is what one thread runs them with. It says how many entries of memory it needs, is given
// them, runs ranges of items, and finishes.
#pragma once

#include "../dense/item.h"
#include "buffer.h"
#include "entry.h"
#include "threads.h"
#include "watch.h"

namespace ts {
namespace {

// A Batch that takes one item at a time, where it lies. `Solver` has entries_needed(), and
// solve(item, memory), which returns the rank.
template <class Solver>
class OneAtATime {
 public:
  using Entry = typename Solver::Entry;
  static constexpr int grain = 1;

  OneAtATime(const Job& job, int operation, int threads, Watch& watch)
      : job_(job), solver_(job, operation, threads, watch) {}

  Index entries_needed() { return solver_.entries_needed(); }
  void use(Entry* memory) { memory_ = memory; }
  void finish() {}

  void run(Index begin, Index end) {
    for (Index index = begin; index < end; ++index) {
      if (job_.resumes && job_.rank[index] != kDeclined) continue;
      const Index rank = solver_.solve(item_in_place<TS_REAL>(job_, index), memory_);
      if (job_.rank) job_.rank[index] = rank;
    }
  }

 private:
  const Job& job_;
  Solver solver_;
  Entry* memory_ = nullptr;
};

// Work is counted in multiply-adds. A thread takes pieces of some microseconds from the queue, and
// several threads on one item make up for their waits from about a tenth of a millisecond on.
constexpr double kWorkOfAnyItem = 100, kWorkOfPiece = 1e5, kLeastSharedWork = 2e6;

// `may_decline` says whether the ranks must be looked at for the outcome.
template <class Batch>
Outcome run_batch(const Job& job, int operation, int threads, bool may_decline) {
  const double cost =
      double(job.rows) * (job.columns + 2) * (job.columns + job.nrhs + 4) + kWorkOfAnyItem;
  const Index grains = Index(kWorkOfPiece / (cost * Batch::grain)) + 1;
  WorkQueue queue{job.batch, grains * Batch::grain};
  const Index pieces = (job.batch + queue.piece - 1) / queue.piece;
  // With too few large items to go round, all threads work on each in turn.
  const Index items = job.resumes ? count_declined(job) : job.batch;
  const bool together = cost > kLeastSharedWork && 4 * items <= 3 * threads;
  bool complete = true;
  Watch watch;
  in_parallel(together || pieces == 1 ? 1 : threads, [&] {
    Index begin, end;
    if (!queue.take(begin, end)) return;
    Batch batch(job, operation, together ? threads : 1, watch);
    Buffer<typename Batch::Entry> memory(batch.entries_needed());
    if (!memory.data) return __atomic_store_n(&complete, false, __ATOMIC_RELAXED);
    batch.use(memory.data);
    do {
      batch.run(begin, end);
    } while (queue.take(begin, end) && !watch.is_stopped());
    batch.finish();
  });
  return !complete ? kOutOfMemory : may_decline && count_declined(job) ? kSomeDeclined : kDone;
}

}  // namespace
}  // namespace ts
