// Makes the real form of a complex job, and turns its results back. A thread has one entry.
//
// Options: TS_REAL.
#include "../dense/real_form.h"

namespace ts {

struct RealFormArguments {
  Job job, real;
};

namespace {

template <bool inwards>
TS_INLINE void move_operands(const RealFormArguments& arguments) {
  const Job& job = arguments.job;
  const Index first = Index(blockIdx.x) * blockDim.x + threadIdx.x,
              step = Index(gridDim.x) * blockDim.x;
  TS_UNROLL
  for (int slot = inwards ? 0 : kInputs; slot < (inwards ? kInputs : kSlots); ++slot) {
    if (!job.data[slot]) continue;
    const RealFormOf<TS_REAL> any(job, slot, 0, arguments.real, 0);
    // The launcher keeps the entries of a job below 2^31.
    const unsigned columns = any.columns, size = any.rows * columns;
    TS_FOR (Index e = first; e < job.batch * size; e += step) {
      const unsigned item = unsigned(e) / size, entry = unsigned(e) % size;
      RealFormOf<TS_REAL>(job, slot, item, arguments.real, item)
          .template move<inwards>(entry / columns, entry % columns);
    }
  }
  TS_FOR (Index item = first; item < job.batch && !inwards; item += step) {
    if (job.rank[item] > 0) job.rank[item] /= 2;
  }
}

}  // namespace
}  // namespace ts

extern "C" __global__ void __launch_bounds__(256, 4)
    to_real_form(const ts::RealFormArguments arguments) {
  ts::move_operands<true>(arguments);
}

extern "C" __global__ void __launch_bounds__(256, 4)
    from_real_form(const ts::RealFormArguments arguments) {
  ts::move_operands<false>(arguments);
}
