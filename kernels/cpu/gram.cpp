// Drives the Gram kernel over a batch. Compiled for each instruction set and precision.
#include <optional>
#include <type_traits>

#include "../gram/normal_equations.h"
#include "batch.h"
#include "lane_batch.h"
#include "product_team.h"

namespace ts {
namespace {

using Real = TS_REAL;

// The Passes of normal_equations.h. The rows are cut into slabs by the shape alone, and the slabs'
// sums are added in order. Threads take a slab each; or if there is one, they share its loops.
template <class Work>
class Slabs {
  using Team = ProductTeam<Work>;
  using Rows = Chunk<Team, Real>;
  // Each slab's sums take memory, and time to add. Larger ones come from one slab.
  static constexpr Index kMostSlabs = 64, kMostEntries = 5 << 14, kLeastChunks = 2;

 public:
  Slabs(Team& team, const Item<Real>& item, int operation, Shape shape, Arena<Team>& arena)
      : team_(team),
        item_(item),
        operation_(operation),
        shape_(shape),
        chunks_((shape.rows + shape.chunk - 1) / shape.chunk) {
    // A power of two suits most numbers of threads.
    const Index least_chunks = kLeastChunks + 64 / (shape.columns + 2);
    while (slabs_ < kMostSlabs && 2 * slabs_ * least_chunks <= chunks_) slabs_ *= 2;
    if (slabs_ == 1 && shape.columns > 64 && chunks_ > 1) slabs_ = 2;
    workers_ = int(smaller(Index(team.threads), slabs_));
    first_chunk_ = arena;
    for (int worker = 0; worker < workers_; ++worker) Rows(team, item, operation, shape, arena);
    chunk_size_ = (arena.used - first_chunk_.used) / workers_;
    const int widest = whole_tiles(shape.columns + Rows::unknowns_of(operation, shape));
    const Index entries = Index(whole_tiles(shape.columns) + 1) * Team::stride_for(widest);
    partials_ = arena.take(slabs_ == 1    ? 0
                           : workers_ > 1 ? int(slabs_)
                                          : 1,
                           int(smaller(entries, kMostEntries)));
  }

  template <class F>
  void sum(Matrix<Team> total, int rows, int length, F f) {
    clear(team_, total, rows, length);
    if (slabs_ == 1 || Index(rows) * total.stride > kMostEntries) {
      return walk(team_, 0, 0, chunks_, [&](const Rows& chunk) { f(chunk, total); });
    }
    const auto partial = [&](Index slab) {
      return Matrix<Team>{partials_.data + (workers_ > 1 ? slab * rows * total.stride : 0),
                          total.stride};
    };
    const auto add = [&](Matrix<Team> sums) {
      team_.entries(rows, length, [&](int i, int j) { total.pack(i, j) += sums.pack(i, j); });
    };
    in_slabs([&](Index slab, auto walk_slab) {
      const Matrix<Team> sums = partial(slab);
      clear(team_, sums, rows, length);
      walk_slab([&](const Rows& chunk) { f(chunk, sums); });
      if (workers_ == 1) add(sums);
    });
    for (Index slab = 0; slab < slabs_ && workers_ > 1; ++slab) add(partial(slab));
  }

  template <class F>
  void each(F f) {
    in_slabs([&](Index, auto walk_slab) { walk_slab(f); });
  }

 private:
  // f(chunk) for chunks [begin, end), in the memory of one worker.
  template <class F>
  __attribute__((noinline)) void walk(Team& team, int worker, Index begin, Index end, F f) const {
    Arena<Team> arena{first_chunk_.memory, first_chunk_.used + worker * chunk_size_};
    Rows chunk(team, item_, operation_, shape_, arena);
    for (Index index = begin; index < end; ++index) {
      if (index > 0 && team_.is_stopped()) return;
      chunk.start = index * shape_.chunk;
      chunk.length = int(smaller(shape_.rows - chunk.start, Index(shape_.chunk)));
      f(chunk);
    }
  }

  template <class F>
  void in_slabs(F f) const {
    WorkQueue queue{slabs_, 1};
    int arrived = 0;
    // A team of OpenMP threads is fastest at its usual size, so those that are not needed leave.
    in_parallel(workers_ > 1 ? team_.threads : 1, [&] {
      const int worker = __atomic_fetch_add(&arrived, 1, __ATOMIC_RELAXED);
      Team alone;
      for (Index slab, next; worker < workers_ && queue.take(slab, next);) {
        f(slab, [&](auto g) {
          walk(slabs_ > 1 ? alone : team_, worker, chunks_ * slab / slabs_, chunks_ * next / slabs_,
               g);
        });
      }
    });
  }

  Team& team_;
  const Item<Real>& item_;
  const int operation_;
  const Shape shape_;
  const Index chunks_;
  Index slabs_ = 1, chunk_size_;
  int workers_;
  Arena<Team> first_chunk_;
  Matrix<Team> partials_;
};

// `Work` is the precision of the sums.
template <class Work>
class GramSolver {
  using Team = ProductTeam<Work>;
  using Equations = NormalEquations<Team, Real, Slabs<Work>>;

 public:
  using Entry = Work;

  GramSolver(const Job& job, int operation, int threads, Watch& watch)
      : operation_(operation),
        shape_{job.rows, int(job.columns), int(job.nrhs), Team::chunk_for(job.rows, kLanes<Real>)} {
    team_.threads = threads, team_.watch = &watch;
    shape_.paired = job.paired;
  }

  Index entries_needed() {
    Arena<Team> arena{nullptr, 0};
    Slabs<Work> slabs(team_, item_, operation_, shape_, arena);
    Equations(team_, slabs, item_, operation_, shape_, arena);
    return arena.used;
  }

  Index solve(const Item<Real>& item, Work* memory) {
    item_ = item;
    // Laying out the slabs takes a twentieth of the time of a small item, so it is done once.
    if (!slabs_) slabs_.emplace(team_, item_, operation_, shape_, after_slabs_ = {memory, 0});
    Arena<Team> arena = after_slabs_;
    return Index(Equations(team_, *slabs_, item_, operation_, shape_, arena).run());
  }

 private:
  Team team_;
  const int operation_;
  Shape shape_;
  Item<Real> item_{};
  std::optional<Slabs<Work>> slabs_;
  Arena<Team> after_slabs_{};
};

// Solves an item in each lane, which hides the latency of a small Cholesky factorization. Single
// precision is widened, so it takes two turns.
class LaneSolver : public WithShape {
  using T = Vector<double>;
  using Stored = std::conditional_t<sizeof(Real) == 4, HalfVector, T>;
  static constexpr int kParts = sizeof(T) / sizeof(Stored), kChunk = 32;

  struct Team : SoloTeam<T> {
    static constexpr int tile = VectorTeam<double>::tile;

    void load(Matrix<Team> to, View<Stored> from, int count, int length) const {
      for (int j = 0; j < count; ++j) {
        const Stored* entry = &from(0, j);
        T* const row = &to(j, 0);
        _Pragma("GCC unroll 4") for (int i = 0; i < length; ++i, entry += from.row) row[i] =
            converted<T>(*entry);
      }
    }
    using SoloTeam<T>::load;
    // Rows a power of two apart would compete for the same cache sets.
    static TS_INLINE int stride_for(int length) { return length ? length | 1 : 0; }
  };

 public:
  LaneSolver(int operation, Shape shape) : operation_(operation), shape_(shape) {
    shape_.chunk = kChunk;
  }

  Index entries_needed() {
    Arena<Team> arena{nullptr, 0};
    const Item<Stored> item{};
    OneSlab<Team, Stored> passes(team_, item, operation_, shape_, arena);
    NormalEquations(team_, passes, item, operation_, shape_, arena);
    return arena.used;
  }

  Vector<Real> solve(const Item<Vector<Real>>& whole, Vector<Real>* memory, Turn&) {
    Stored ranks[kParts];
    for (int part = 0; part < kParts; ++part) {
      const Item<Stored> item = part_of(whole, part);
      Arena<Team> arena{reinterpret_cast<T*>(memory), 0};
      OneSlab<Team, Stored> passes(team_, item, operation_, shape_, arena);
      const T rank = NormalEquations(team_, passes, item, operation_, shape_, arena).run();
      ranks[part] = converted<Stored>(rank);
    }
    Vector<Real> joined;
    __builtin_memcpy(&joined, ranks, sizeof joined);
    return joined;
  }

 private:
  static Item<Stored> part_of(const Item<Vector<Real>>& whole, int part) {
    Item<Stored> item{{}, whole.default_rtol, whole.entry_eps};
    for (int slot = 0; slot < kSlots; ++slot) {
      const View<Vector<Real>>& view = whole.views[slot];
      if (view.data)
        item.views[slot] = {reinterpret_cast<Stored*>(view.data) + part, kParts * view.row,
                            kParts * view.column};
    }
    return item;
  }

  Team team_;
  const int operation_;
  Shape shape_;
};

// Beyond these sizes of A and B together, a vector of staged items leaves the L2 cache.
constexpr int kMostLaneColumns = 16, kMostLaneEntries = 4096;

// The choice depends on the shape alone, so an item gives the same bits in any batch.
bool fits_lanes(const Job& job) {
  return (job.widens || sizeof(Real) == 8) && job.columns <= kMostLaneColumns &&
         job.rows * (job.columns + job.nrhs) <= kMostLaneEntries;
}

}  // namespace

Outcome TS_ISA::TS_KERNEL(int operation, const void* data, int threads) {
  const Job& job = *static_cast<const Job*>(data);
  if (fits_lanes(job)) return run_batch<LaneBatch<LaneSolver>>(job, operation, threads, true);
  return job.widens ? run_batch<OneAtATime<GramSolver<double>>>(job, operation, threads, true)
                    : run_batch<OneAtATime<GramSolver<Real>>>(job, operation, threads, true);
}

}  // namespace ts
