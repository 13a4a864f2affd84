// The extension module. It sees arrays only as addresses and strides, so it links no array library.
#include <nanobind/nanobind.h>

#include <cstdint>

#include "../dense/job.h"
#include "../graph/small_job.h"
#include "../sketch/job.h"
#include "arrays.h"
#include "calls.h"
#include "graph_job.h"
#include "residual_job.h"
#include "sparse_job.h"
#include "threads.h"

namespace {

using ts::Entry;

template <ts::Kernel* kernel, class Real>
ts::Outcome real_or_complex(int operation, const void* data, int threads) {
  const ts::Job& job = *static_cast<const ts::Job*>(data);
  return job.imaginary ? ts::on_real_form<Real>(kernel, operation, job, threads)
                       : kernel(operation, data, threads);
}

#define TS_ADD_KERNEL(name, Real, Job, ...) \
  kernels[#name "_" #Real] = Entry { __VA_ARGS__, sizeof(ts::Job) }

#define TS_ADD_PRECISION(isa, Real)                                                  \
  TS_ADD_KERNEL(dense, Real, Job, real_or_complex<ts::isa::dense_##Real, Real>);     \
  TS_ADD_KERNEL(gram, Real, Job, real_or_complex<ts::isa::gram_##Real, Real>);       \
  TS_ADD_KERNEL(inverse, Real, Job, real_or_complex<ts::isa::inverse_##Real, Real>); \
  TS_ADD_KERNEL(factors, Real, Job, ts::isa::factors_##Real);                        \
  TS_ADD_KERNEL(residual, Real, ResidualJob, ts::isa::residual_##Real);              \
  TS_ADD_KERNEL(sparse, Real, SparseJob, ts::pass_over_sparse<Real>);                \
  TS_ADD_KERNEL(sketch, Real, SketchJob, ts::isa::sketch_##Real);                    \
  TS_ADD_KERNEL(graph, Real, GraphJob, ts::isa::graph_##Real);

#define TS_ADD_KERNELS(sets, isa)                                                      \
  {                                                                                    \
    nb::dict kernels;                                                                  \
    TS_ADD_PRECISION(isa, float)                                                       \
    TS_ADD_PRECISION(isa, double)                                                      \
    TS_ADD_KERNEL(small_graphs, double, SmallGraphsJob, ts::isa::small_graphs_double); \
    sets[#isa] = kernels;                                                              \
  }

// The kernels of each instruction set that this processor runs, slowest first.
nb::dict instruction_sets() {
  nb::dict sets;
  TS_ADD_KERNELS(sets, baseline)
#ifdef TS_HAS_AVX2
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) TS_ADD_KERNELS(sets, avx2)
#endif
#ifdef TS_HAS_AVX512
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
    TS_ADD_KERNELS(sets, avx512)
  }
#endif
  return sets;
}

}  // namespace

NB_MODULE(_native, module) {
  // torch keeps the modules of its operators alive past exit, and with them their kernels.
  nb::set_leak_warnings(false);
  ts::bind_approximate_cholesky(module);
  ts::bind_calls(module);
  ts::bind_edge_lists(module);
  ts::bind_elimination(module);
  ts::bind_sparse_orders(module);
  module.def("instruction_sets", instruction_sets);
  module.def("borrow_openmp",
             [](std::uintptr_t address) { ts::borrow_openmp(reinterpret_cast<void*>(address)); });
}
