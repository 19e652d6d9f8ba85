// Checked launches and copies, on the caller's device and stream.
#pragma once

#include <cuda_runtime.h>

#include <algorithm>
#include <stdexcept>
#include <string>
#include <vector>

#include "device.h"

namespace droid::cuda {

DROID_DECLARE_KERNELS

constexpr int kThreads = 128;  // per block, in every kernel

inline void check(cudaError_t status) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // do not let it be reported again for a later call
  throw std::runtime_error(std::string("CUDA: ") + cudaGetErrorString(status));
}

class Stream {
 public:
  explicit Stream(const Context& context) : stream_(reinterpret_cast<cudaStream_t>(context.stream)) {
    check(cudaSetDevice(context.device));
  }

  // A grid of `items` by `parts` blocks.
  template <class... Parameters, class... Arguments>
  void launch(void (*kernel)(Parameters...), int64_t items, int64_t parts,
              const Arguments&... arguments) const {
    if (items == 0 || parts == 0) return;
    if (items > INT32_MAX) throw std::invalid_argument("Too many cells for one call on a GPU.");
    cudaLaunchConfig_t config = {};
    config.gridDim = dim3(unsigned(items), unsigned(parts));
    config.blockDim = dim3(kThreads);
    config.stream = stream_;
    check(cudaLaunchKernelEx(&config, kernel, arguments...));
  }

  // One copy of several arrays to a run of memory. The host's is pageable, so it has been read on return.
  template <class... T>
  void upload(void* to, const std::vector<T>&... from) const {
    std::vector<char> joined;
    (joined.insert(joined.end(), reinterpret_cast<const char*>(from.data()),
                   reinterpret_cast<const char*>(from.data() + from.size())),
     ...);
    check(cudaMemcpyAsync(to, joined.data(), joined.size(), cudaMemcpyHostToDevice, stream_));
  }

  // The other way, which waits for the stream.
  template <class... T>
  void download(const void* from, std::vector<T>&... to) const {
    std::vector<char> joined((bytes_of(to) + ...));
    check(cudaMemcpyAsync(joined.data(), from, joined.size(), cudaMemcpyDeviceToHost, stream_));
    check(cudaStreamSynchronize(stream_));
    const char* next = joined.data();
    ((std::copy_n(next, bytes_of(to), reinterpret_cast<char*>(to.data())), next += bytes_of(to)), ...);
  }

 private:
  template <class T>
  static size_t bytes_of(const std::vector<T>& array) {
    return array.size() * sizeof(T);
  }

  cudaStream_t stream_;
};

// A map's cells are shared out over the blocks along y, neighbouring threads on neighbouring cells.
inline int64_t parts_for(int cells) { return std::min<int64_t>(divide_up(cells, kThreads), 1024); }
__device__ __forceinline__ int first_cell() { return int(blockIdx.y * kThreads + threadIdx.x); }
__device__ __forceinline__ int cell_stride() { return int(gridDim.y * kThreads); }

// Frame indices are checked here, because reading them on the host would stall the stream.
__device__ __forceinline__ bool in_range(int64_t index, int64_t count) { return index >= 0 && index < count; }

}  // namespace droid::cuda
