#pragma once

#include <stdlib.h>

namespace ts {
namespace {

// Uninitialised memory on a cache-line boundary. `data` is null if there was none to be had.
template <class T>
struct Buffer {
  T* data = nullptr;

  explicit Buffer(long long count) {
    void* memory = nullptr;
    if (posix_memalign(&memory, 64, count > 0 ? count * sizeof(T) : 1) == 0) {
      data = static_cast<T*>(memory);
    }
  }
  Buffer(const Buffer&) = delete;
  ~Buffer() { free(data); }
};

}  // namespace
}  // namespace ts
