#pragma once

#include <stdlib.h>
#include <sys/mman.h>

namespace ts {
namespace {

// Uninitialised memory on a cache-line boundary. `data` is null if there was none to be had.
template <class T>
struct Buffer {
  T* data = nullptr;

  explicit Buffer(long long count) {
    void* memory = nullptr;
    const size_t bytes = count > 0 ? count * sizeof(T) : 1, huge_page = 2 << 20;
    // Blocks this large come fresh from the system each time, and small pages are slow to fault in.
    const bool is_huge = bytes >= 8 * huge_page;
    if (posix_memalign(&memory, is_huge ? huge_page : 64, bytes) != 0) return;
    data = static_cast<T*>(memory);
#ifdef MADV_HUGEPAGE
    if (is_huge) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
  }
  Buffer(const Buffer&) = delete;
  ~Buffer() { free(data); }
};

}  // namespace
}  // namespace ts
