// Kernels of the designs whose timings published.py compares with.
extern __shared__ __align__(16) unsigned char ts_shared[];

// C = A B, for square matrices whose size is a multiple of 32.
struct Product {
  const float *A, *B;
  float* C;
  long long size;
};

// A thread for each entry of C, and a block for 32 x 32 of them. A warp has a row or a column.
template <bool along_rows>
__device__ void by_entries(const Product& job) {
  const int size = job.size, tiles = size / 32, lane = threadIdx.x % 32, warp = threadIdx.x / 32;
  const int i = blockIdx.x / tiles * 32 + (along_rows ? warp : lane);
  const int j = blockIdx.x % tiles * 32 + (along_rows ? lane : warp);
  float sum = 0;
  for (int k = 0; k < size; ++k) sum += job.A[i * size + k] * job.B[k * size + j];
  job.C[i * size + j] = sum;
}

extern "C" __global__ void uncoalesced(const Product job) { by_entries<false>(job); }
extern "C" __global__ void coalesced(const Product job) { by_entries<true>(job); }

// The same, with 32 x 32 entries of A and of B in shared memory at a time.
extern "C" __global__ void shared_tiles(const Product job) {
  const int size = job.size, tiles = size / 32, lane = threadIdx.x % 32, warp = threadIdx.x / 32;
  const int i = blockIdx.x / tiles * 32 + warp, j = blockIdx.x % tiles * 32 + lane;
  float *const a = reinterpret_cast<float*>(ts_shared), *const b = a + 1024, sum = 0;
  for (int first = 0; first < size; first += 32) {
    a[threadIdx.x] = job.A[i * size + first + lane],
    b[threadIdx.x] = job.B[(first + warp) * size + j];
    __syncthreads();
    for (int k = 0; k < 32; ++k) sum += a[warp * 32 + k] * b[k * 32 + lane];
    __syncthreads();
  }
  job.C[i * size + j] = sum;
}
