// The kernels of each instruction set. The file of each family is compiled once for
// each set and precision, with TS_ISA naming the namespace and TS_KERNEL the function.
#pragma once

namespace ts {

// A kernel takes a job and a number of threads, and returns false if it ran out of memory.
// `variant` picks the operation within a family.
using Kernel = bool(int variant, const void* job, int threads);

#define TS_DECLARE_KERNELS(isa)                                      \
  namespace isa {                                                    \
  Kernel dense_float, dense_double, residual_float, residual_double; \
  Kernel sketch_float, sketch_double, graph_float, graph_double;     \
  }

TS_DECLARE_KERNELS(baseline)
TS_DECLARE_KERNELS(avx2)
TS_DECLARE_KERNELS(avx512)

}  // namespace ts
