#include "watch.h"

#include <nanobind/nanobind.h>

#include <chrono>

namespace nb = nanobind;

namespace ts {
namespace {

// Taking the lock can cost 5 ms while another thread holds it.
constexpr double kSecondsBetweenLooks = 0.1;

double seconds() {
  return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

}  // namespace

bool Watch::is_stopped() {
  if (__atomic_load_n(&is_stopped_, __ATOMIC_RELAXED)) return true;
  if (!pthread_equal(pthread_self(), caller_)) return false;
  const double now = seconds();
  if (next_seconds_ == 0) next_seconds_ = now + kSecondsBetweenLooks;
  if (now < next_seconds_) return false;
  next_seconds_ = now + kSecondsBetweenLooks;
  const nb::gil_scoped_acquire held;
  if (PyErr_CheckSignals() == 0 && listener_)
    Py_XDECREF(PyObject_CallFunction(static_cast<PyObject*>(listener_), "L", done_));
  if (!PyErr_Occurred()) return false;
  __atomic_store_n(&is_stopped_, true, __ATOMIC_RELAXED);
  return true;
}

void Watch::look() {
  next_look_ = done_ + (1 << 16);
  if (!is_stopped()) return;
  const nb::gil_scoped_acquire held;
  throw nb::python_error();
}

}  // namespace ts
