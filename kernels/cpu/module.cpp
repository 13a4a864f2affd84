// The extension module. It sees arrays only as addresses and strides, so it links no array library.
#include <nanobind/nanobind.h>

#include <cstdint>
#include <cstring>
#include <new>
#include <vector>

#include "../dense/job.h"
#include "../graph/job.h"
#include "../sketch/job.h"
#include "arrays.h"
#include "entry.h"
#include "residual_job.h"
#include "threads.h"

namespace {

struct Entry {
  ts::Kernel* kernel;
  size_t job_size;

  void operator()(int variant, const nb::bytes& job, int threads) const {
    if (job.size() != job_size) throw nb::value_error("the job does not match this build");
    std::vector<long long> aligned(job_size / sizeof(long long));
    std::memcpy(aligned.data(), job.c_str(), job_size);
    bool complete;
    {
      nb::gil_scoped_release released;
      complete = kernel(variant, aligned.data(), threads);
    }
    if (!complete) throw std::bad_alloc();
  }
};

#define TS_ADD_KERNEL(isa, name, Job) \
  kernels[#name] = Entry { ts::isa::name, sizeof(ts::Job) }

#define TS_ADD_KERNELS(sets, isa)                     \
  {                                                   \
    nb::dict kernels;                                 \
    TS_ADD_KERNEL(isa, dense_float, Job);             \
    TS_ADD_KERNEL(isa, dense_double, Job);            \
    TS_ADD_KERNEL(isa, residual_float, ResidualJob);  \
    TS_ADD_KERNEL(isa, residual_double, ResidualJob); \
    TS_ADD_KERNEL(isa, sketch_float, SketchJob);      \
    TS_ADD_KERNEL(isa, sketch_double, SketchJob);     \
    TS_ADD_KERNEL(isa, graph_float, GraphJob);        \
    TS_ADD_KERNEL(isa, graph_double, GraphJob);       \
    sets[#isa] = kernels;                             \
  }

// The kernels of each instruction set that this processor runs, slowest first.
nb::dict instruction_sets() {
  nb::dict sets;
  TS_ADD_KERNELS(sets, baseline)
#ifdef TS_X86_BUILDS
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return sets;
  TS_ADD_KERNELS(sets, avx2)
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
  nb::class_<Entry>(module, "Kernel").def("__call__", &Entry::operator());
  ts::bind_elimination(module);
  ts::bind_sparse_orders(module);
  module.def("instruction_sets", instruction_sets);
  module.def("borrow_openmp",
             [](std::uintptr_t address) { ts::borrow_openmp(reinterpret_cast<void*>(address)); });
}
