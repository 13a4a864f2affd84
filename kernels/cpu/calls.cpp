#include "calls.h"

#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

#include <cstddef>
#include <cstring>
#include <new>

#include "../dense/job.h"

namespace nb = nanobind;

namespace ts {
namespace {

void require_size(const nb::bytes& given, size_t size) {
  if (given.size() != size) throw nb::value_error("the job does not match this build");
}

// Returns whether any item was declined.
bool run(Kernel* kernel, int variant, const void* job, int threads) {
  Outcome outcome;
  {
    nb::gil_scoped_release released;
    outcome = kernel(variant, job, threads);
  }
  if (PyErr_Occurred()) throw nb::python_error();  // see watch.h
  if (outcome == kOutOfMemory) throw std::bad_alloc();
  return outcome == kSomeDeclined;
}

bool run_packed(const Entry& entry, int variant, const nb::bytes& job, int threads) {
  require_size(job, entry.job_size);
  std::vector<long long> aligned(entry.job_size / sizeof(long long));
  std::memcpy(aligned.data(), job.c_str(), entry.job_size);
  return run(entry.kernel, variant, aligned.data(), threads);
}

// Dense kernels with their jobs, short of the addresses. On one small matrix, Python would take
// longer to fill those in than the kernels take to run.
class DenseCall {
 public:
  using Stages = std::vector<std::pair<Entry, nb::bytes>>;
  // The position among the arguments, and the slot.
  using Inputs = std::vector<std::pair<int, int>>;
  // The slot, and what makes the array. The slot kSlots is that of the ranks.
  using Outputs = std::vector<std::pair<int, nb::object>>;

  // `address` is a function of an array, or None for arrays with the buffer protocol.
  DenseCall(const Stages& stages, int operation, int threads, Inputs inputs, Outputs outputs,
            nb::object address)
      : operation_(operation),
        threads_(threads),
        inputs_(inputs),
        outputs_(outputs),
        address_(address) {
    for (const auto& [entry, header] : stages) {
      require_size(header, offsetof(Job, data));
      stages_.push_back({entry.kernel, {}});
      std::memcpy(&stages_.back().second, header.c_str(), header.size());
    }
  }

  // The outputs, and whether any item is left declined.
  nb::tuple operator()(nb::handle arrays) const {
    void* addresses[kSlots + 1] = {};
    nb::list made;
    for (const auto& [position, slot] : inputs_) addresses[slot] = address_of(arrays[position]);
    for (const auto& [slot, make] : outputs_) {
      const nb::object array = make();
      addresses[slot] = address_of(array);
      made.append(array);
    }
    bool declined = false;
    for (auto [kernel, job] : stages_) {
      std::memcpy(job.data, addresses, sizeof job.data);
      job.rank = static_cast<long long*>(addresses[kSlots]);
      declined = run(kernel, operation_, &job, threads_);
      if (!declined) break;
    }
    return nb::make_tuple(made, declined);
  }

 private:
  void* address_of(nb::handle array) const {
    if (!address_.is_none()) return reinterpret_cast<void*>(nb::cast<size_t>(address_(array)));
    Py_buffer buffer;
    if (PyObject_GetBuffer(array.ptr(), &buffer, PyBUF_STRIDES)) throw nb::python_error();
    void* const address = buffer.buf;
    PyBuffer_Release(&buffer);
    return address;
  }

  std::vector<std::pair<Kernel*, Job>> stages_;
  const int operation_, threads_;
  const Inputs inputs_;
  const Outputs outputs_;
  const nb::object address_;
};

}  // namespace

void bind_calls(nb::module_& module) {
  nb::class_<Entry>(module, "Kernel").def("__call__", run_packed);
  nb::class_<DenseCall>(module, "DenseCall")
      .def(nb::init<const DenseCall::Stages&, int, int, DenseCall::Inputs, DenseCall::Outputs,
                    nb::object>(),
           nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg().none())
      .def("__call__", &DenseCall::operator());
}

}  // namespace ts
