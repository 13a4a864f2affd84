// Random streams and sparse sign products. A thread owns its outputs, so results are repeatable.
//
// Options: TS_REAL.
#include "../sketch/steps.h"

namespace ts {

struct SketchArguments {
  SketchJob job;
  long long operation;
};

}  // namespace ts

extern "C" __global__ void __launch_bounds__(128, 1) sketch(const ts::SketchArguments arguments) {
  using namespace ts;
  const SketchJob& job = arguments.job;
  const bool generates = arguments.operation < kDenseTimes;
  const Index tasks = generates ? (job.count + 3) / 4 : job.batch * job.nonzeros * job.count;
  const Index step = Index(gridDim.x) * blockDim.x;
  for (Index task = Index(blockIdx.x) * blockDim.x + threadIdx.x; task < tasks; task += step) {
    if (generates) {
      generate<TS_REAL>(job, int(arguments.operation), task);
    } else {
      const Index row = task % job.count, band = task / job.count % job.nonzeros;
      multiply_row<TS_REAL>(job, task / job.count / job.nonzeros, row, band, band + 1);
    }
  }
}
