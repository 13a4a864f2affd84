// Lets Ctrl-C, and any other signal whose Python handler raises, stop code that has released the
// interpreter's lock.
#pragma once

#include <pthread.h>

namespace ts {

class Watch {
 public:
  // On the thread that Python called. `listener` is a Python function of the work done, or null.
  explicit Watch(void* listener = nullptr) : listener_(listener) {}

  // For any thread. Once it is true, an exception waits on the calling thread, and the work is to
  // be left as it is.
  bool is_stopped();

  // For the calling thread: counts work, and now and then throws what is waiting.
  void count(long long work) {
    if ((done_ += work) >= next_look_) look();
  }

 private:
  void look();

  void* const listener_;
  const pthread_t caller_ = pthread_self();
  long long done_ = 0, next_look_ = 1 << 16;
  double next_seconds_ = 0;
  bool is_stopped_ = false;
};

}  // namespace ts
