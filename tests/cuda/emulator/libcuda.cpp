// A stand-in for libcuda.so.1 with two devices. It enforces the driver's rules on contexts, launch
// limits and stream capture, and a module's "image" is the path of a library built on device.h.
#include <dlfcn.h>

#include <cstdio>
#include <cstring>
#include <mutex>
#include <string>
#include <vector>

namespace {

enum Status {
  kOk = 0,
  kInvalidValue = 1,
  kInvalidDevice = 101,
  kInvalidImage = 200,
  kInvalidContext = 201,
  kNotFound = 500,
  kLaunchFailed = 719,
  kCaptureUnsupported = 900
};

struct Module {
  void* library;
  long context;
};

struct Function {
  bool (*run)(void*, unsigned, unsigned, unsigned);
  long context;
  unsigned shared_limit;
};

constexpr int kDevices = 2, kSharedBytes = 64 * 1024, kRelaxedCapture = 2;
thread_local std::vector<long> contexts;
thread_local int capture_mode = 0;
std::mutex one_launch_at_a_time;

long current_context() { return contexts.empty() ? 0 : contexts.back(); }

}  // namespace

extern "C" {

// For tests to read and set.
long launches, last_stream, last_device, last_blocks, capturing_stream = -1, free_bytes = 1L << 33;

int cuInit(unsigned) { return kOk; }
int cuDriverGetVersion(int* version) { return *version = 13000, kOk; }
int cuDeviceGetCount(int* count) { return *count = kDevices, kOk; }
int cuDeviceGet(int* device, int index) {
  return *device = index, index < kDevices ? kOk : kInvalidDevice;
}
int cuDeviceGetName(char* name, int size, int) { return snprintf(name, size, "Emulated GPU"), kOk; }
int cuDevicePrimaryCtxRetain(long* context, int device) { return *context = device + 1, kOk; }
int cuCtxPushCurrent(long context) { return contexts.push_back(context), kOk; }
int cuCtxGetCurrent(long* context) { return *context = current_context(), kOk; }

int cuCtxPopCurrent(long* context) {
  if (contexts.empty()) return kInvalidContext;
  *context = contexts.back();
  contexts.pop_back();
  return kOk;
}

// A compute capability of 7.5 and three multiprocessors. Only the second device has slow float64.
int cuDeviceGetAttribute(int* value, int attribute, int device) {
  switch (attribute) {
    case 16:
      return *value = 3, kOk;
    case 75:
      return *value = 7, kOk;
    case 76:
      return *value = 5, kOk;
    case 87:
      return *value = device ? 32 : 2, kOk;
    case 97:
      return *value = kSharedBytes, kOk;
  }
  return kInvalidValue;
}

int cuMemGetInfo(long* free, long* total) {
  *free = *total = free_bytes;
  return current_context() ? kOk : kInvalidContext;
}

int cuStreamIsCapturing(long stream, int* status) {
  *status = stream == capturing_stream;
  return current_context() ? kOk : kInvalidContext;
}

int cuThreadExchangeStreamCaptureMode(int* mode) { return std::swap(*mode, capture_mode), kOk; }

int cuModuleLoadData(Module** module, const char* image) {
  if (!current_context()) return kInvalidContext;
  if (capturing_stream >= 0 && capture_mode != kRelaxedCapture) return kCaptureUnsupported;
  *module = new Module{dlopen(image, RTLD_NOW | RTLD_LOCAL), current_context()};
  return (*module)->library ? kOk : kInvalidImage;
}

int cuModuleGetFunction(Function** function, Module* module, const char* name) {
  void* run = dlsym(module->library, ("emulated_" + std::string(name)).c_str());
  *function =
      new Function{reinterpret_cast<decltype(Function::run)>(run), module->context, 48 * 1024};
  return run ? kOk : kNotFound;
}

int cuFuncSetAttribute(Function* function, int attribute, int value) {
  if (attribute != 8 || value > kSharedBytes) return kInvalidValue;
  function->shared_limit = value;
  return kOk;
}

int cuLaunchKernel(Function* function, unsigned blocks, unsigned grid_y, unsigned grid_z,
                   unsigned threads, unsigned block_y, unsigned block_z, unsigned shared_bytes,
                   long stream, void** arguments, void**) {
  if (current_context() != function->context) return kInvalidContext;
  const bool flat = grid_y * grid_z * block_y * block_z == 1;
  if (!flat || !blocks || blocks >> 31 || !threads || threads > 1024) return kInvalidValue;
  if (shared_bytes > function->shared_limit) return kInvalidValue;
  std::lock_guard<std::mutex> lock(one_launch_at_a_time);
  ++launches;
  last_stream = stream;
  last_device = current_context() - 1;
  last_blocks = blocks;
  return function->run(arguments[0], blocks, threads, shared_bytes) ? kOk : kLaunchFailed;
}

int cuGetProcAddress_v2(const char* name, void** address, int, unsigned long long, int* found) {
  Dl_info self;
  dladdr(&launches, &self);
  *address = dlsym(dlopen(self.dli_fname, RTLD_NOW | RTLD_NOLOAD), name);
  if (found) *found = *address ? 0 : 1;
  return kOk;
}
}
