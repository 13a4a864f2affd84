#include "calls.h"

#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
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
  // The position among the results or -1, the slot, and what makes the array. The slot kSlots is
  // that of the ranks.
  using Outputs = std::vector<std::tuple<int, int, nb::object>>;

  // `address` is a function of an array, or None for arrays with the buffer protocol.
  DenseCall(const Stages& stages, int operation, int threads, bool is_single, Inputs inputs,
            Outputs outputs, int result_count, nb::object address)
      : operation_(operation),
        threads_(threads),
        result_count_(result_count),
        is_single_(is_single),
        inputs_(inputs),
        outputs_(outputs),
        address_(address) {
    for (const auto& [entry, packed] : stages) {
      require_size(packed, sizeof(Job));
      stages_.push_back({entry.kernel, {}});
      std::memcpy(&stages_.back().second, packed.c_str(), sizeof(Job));
    }
  }

  // The results, and the least rank. An option among the arguments may be a Python number.
  nb::tuple operator()(nb::handle arguments) const {
    void* addresses[kSlots + 1] = {};
    Number numbers[kInputs];
    for (const auto& [position, slot] : inputs_) {
      const nb::object argument = arguments[position];
      const bool is_number =
          PyFloat_CheckExact(argument.ptr()) || PyLong_CheckExact(argument.ptr());
      addresses[slot] = is_number ? store(argument, numbers[slot]) : address_of(argument);
    }
    std::vector<nb::object> results(result_count_ + 1, nb::none());
    for (const auto& [position, slot, make] : outputs_)
      addresses[slot] = address_of(results[position < 0 ? result_count_ : position] = make());
    long long* const ranks = static_cast<long long*>(addresses[kSlots]);
    for (auto [kernel, job] : stages_) {
      std::memcpy(job.data, addresses, sizeof job.data);
      job.rank = ranks;
      if (!run(kernel, operation_, &job, threads_)) break;
    }
    const nb::tuple returned = nb::steal<nb::tuple>(PyTuple_New(result_count_));
    if (!returned.is_valid()) throw nb::python_error();
    for (int k = 0; k < result_count_; ++k)
      PyTuple_SetItem(returned.ptr(), k, results[k].release().ptr());
    return nb::make_tuple(returned, ranks ? least_of(ranks, stages_[0].second.batch) : 0);
  }

 private:
  union Number {
    float in_single;
    double in_double;
  };

  void* store(nb::handle value, Number& number) const {
    const double given = PyFloat_AsDouble(value.ptr());
    if (is_single_) return &(number.in_single = float(given));
    return &(number.in_double = given);
  }

  // It is 0 unless a rank is negative. A bitwise or tells that faster than a minimum.
  static long long least_of(const long long* ranks, long long count) {
    long long bits = 0;
    for (long long k = 0; k < count; ++k) bits |= ranks[k];
    return bits < 0 ? *std::min_element(ranks, ranks + count) : 0;
  }

  void* address_of(nb::handle array) const {
    if (!address_.is_none()) return reinterpret_cast<void*>(nb::cast<size_t>(address_(array)));
    Py_buffer buffer;
    if (PyObject_GetBuffer(array.ptr(), &buffer, PyBUF_STRIDES)) throw nb::python_error();
    void* const address = buffer.buf;
    PyBuffer_Release(&buffer);
    return address;
  }

  std::vector<std::pair<Kernel*, Job>> stages_;
  const int operation_, threads_, result_count_;
  const bool is_single_;
  const Inputs inputs_;
  const Outputs outputs_;
  const nb::object address_;
};

}  // namespace

void bind_calls(nb::module_& module) {
  nb::class_<Entry>(module, "Kernel").def("__call__", run_packed);
  nb::class_<DenseCall>(module, "DenseCall")
      .def(nb::init<const DenseCall::Stages&, int, int, bool, DenseCall::Inputs, DenseCall::Outputs,
                    int, nb::object>(),
           nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(),
           nb::arg().none())
      .def("__call__", &DenseCall::operator());
}

}  // namespace ts
