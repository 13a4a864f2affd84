// How Python calls the kernels.
#pragma once

#include <nanobind/nanobind.h>

#include "entry.h"

namespace ts {

struct Entry {
  Kernel* kernel;
  size_t job_size;
};

void bind_calls(nanobind::module_& module);

}  // namespace ts
