// The kernels of each instruction set. Sources in this folder other than module.cpp and
// threads.cpp are compiled once for each, with TS_ISA naming the namespace.
#pragma once

namespace ts {

// A kernel takes a job and a number of threads, and returns false if it ran out of memory.
// `variant` picks the operation within a family.
using Kernel = bool(int variant, const void* job, int threads);

#define TS_DECLARE_KERNELS(isa)                                  \
  namespace isa {                                                \
  Kernel dense_float, dense_double, sketch_float, sketch_double; \
  }

TS_DECLARE_KERNELS(baseline)
TS_DECLARE_KERNELS(avx2)
TS_DECLARE_KERNELS(avx512)

}  // namespace ts
