// The NumPy vectors that the host-side graph code takes and gives.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <vector>

#include "../lane.h"

namespace nb = nanobind;

namespace ts {

void bind_approximate_cholesky(nb::module_& module);
void bind_edge_lists(nb::module_& module);
void bind_elimination(nb::module_& module);
void bind_sparse_orders(nb::module_& module);

namespace {

template <class T>
using Out = nb::ndarray<T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
template <class T>
using In = Out<const T>;

template <class T>
nb::bytes as_bytes(const std::vector<T>& values) {
  return nb::bytes(values.data(), values.size() * sizeof(T));
}

}  // namespace
}  // namespace ts
