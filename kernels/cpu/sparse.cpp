// See sparse_job.h. Its loops are bound by scattered accesses, so one instruction set serves.
#include "entry.h"
#include "sparse_job.h"
#include "threads.h"

namespace ts {
namespace {

using Index = long long;
typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));

template <class Real>
void take_slab(const SparseJob job, int operation, Index slab) {
  const Real* values = static_cast<const Real*>(job.values);
  const Index pairs = job.vectors / 2;
  const Pair *z = reinterpret_cast<const Pair*>(job.z),
             *rhs = reinterpret_cast<const Pair*>(job.rhs);
  Pair* sums = reinterpret_cast<Pair*>(job.partial_sums) + slab * (job.columns + 1) * pairs;
  for (Index row = slab * job.rows / job.slabs, last = (slab + 1) * job.rows / job.slabs;
       row < last; ++row) {
    const Index begin = job.starts[row], end = job.starts[row + 1];
    const double weight = job.weights ? job.weights[row] : 1;
    if (operation == kColumnSizes) {
      double total = 0;
      for (Index e = begin; e < end; ++e) total += __builtin_fabs(values[e]);
      for (Index e = begin; e < end; ++e) {
        const double size = __builtin_fabs(values[e]);
        sums[job.indices[e]] += Pair{size, total} * (size * weight);
      }
      continue;
    }
    for (Index k = 0; k < pairs; ++k) {
      Pair r = rhs ? rhs[row * pairs + k] : Pair{};
      for (Index e = begin; e < end; ++e) r -= double(values[e]) * z[job.indices[e] * pairs + k];
      const Pair pull = r * weight;
      for (Index e = begin; e < end; ++e)
        sums[job.indices[e] * pairs + k] += double(values[e]) * pull;
      sums[job.columns * pairs + k] += r * pull;
    }
  }
}

}  // namespace

template <class Real>
Outcome pass_over_sparse(int operation, const void* data, int threads) {
  const SparseJob& job = *static_cast<const SparseJob*>(data);
  in_ranges(threads, job.slabs, 1, [&](Index slab) { take_slab<Real>(job, operation, slab); });
  return kDone;
}

template Kernel pass_over_sparse<float>;
template Kernel pass_over_sparse<double>;

}  // namespace ts
