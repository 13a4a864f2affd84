// The kernels of each instruction set. The file of each family is compiled once for
// each set and precision, with TS_ISA naming the namespace and TS_KERNEL the function.
#pragma once

namespace ts {

struct Job;

enum Outcome { kDone, kSomeDeclined, kOutOfMemory };

// A kernel takes a job and a number of threads. `variant` picks the operation within a family.
using Kernel = Outcome(int variant, const void* job, int threads);

// These two are compiled once, for all instruction sets.
template <class Real>
Outcome on_real_form(Kernel* kernel, int operation, const Job& job, int threads);
template <class Real>
Outcome pass_over_sparse(int operation, const void* job, int threads);

#define TS_PASTE(a, b) a##b
#define TS_JOIN(a, b) TS_PASTE(a, b)

#define TS_DECLARE_KERNELS(isa)                                      \
  namespace isa {                                                    \
  Kernel dense_float, dense_double, residual_float, residual_double; \
  Kernel gram_float, gram_double, inverse_float, inverse_double;     \
  Kernel factors_float, factors_double;                              \
  Kernel factors_3x3_float, factors_3x3_double, small_graphs_double; \
  Kernel sketch_float, sketch_double, graph_float, graph_double;     \
  }

TS_DECLARE_KERNELS(baseline)
TS_DECLARE_KERNELS(avx2)
TS_DECLARE_KERNELS(avx512)

}  // namespace ts
