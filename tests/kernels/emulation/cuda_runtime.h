// Stands in for CUDA's header, so that a host compiler builds src/cuda unchanged. See scheduler.cpp.
#pragma once

#include <cstring>
#include <functional>

#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__ static  // blocks run one after another

struct dim3 {
  unsigned x, y;
  dim3(unsigned x_ = 1, unsigned y_ = 1) : x(x_), y(y_) {}
};

extern dim3 threadIdx, blockIdx, gridDim;

void __syncthreads();
void __syncwarp();
float __shfl_xor_sync(unsigned mask, float value, int lane_mask);

using cudaStream_t = struct Stream*;
using cudaError_t = const char*;  // what went wrong
constexpr cudaError_t cudaSuccess = nullptr;
enum cudaMemcpyKind { cudaMemcpyHostToDevice, cudaMemcpyDeviceToHost };

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  cudaStream_t stream;
};

// What has been asked of the device so far.
struct Traffic {
  int operations, waits, uploads;
};
extern "C" Traffic droid_traffic;

cudaError_t emulate(const cudaLaunchConfig_t& config, const std::function<void()>& thread);

template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               const Arguments&... arguments) {
  ++droid_traffic.operations;
  return emulate(*config, [&] { kernel(arguments...); });
}

inline cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t bytes, cudaMemcpyKind kind,
                                   cudaStream_t) {
  ++droid_traffic.operations;
  // A copy to pageable memory waits, whatever its name.
  ++(kind == cudaMemcpyHostToDevice ? droid_traffic.uploads : droid_traffic.waits);
  std::memcpy(to, from, bytes);
  return cudaSuccess;
}

inline cudaError_t cudaSetDevice(int) { return cudaSuccess; }
inline cudaError_t cudaStreamSynchronize(cudaStream_t) { return cudaSuccess; }
inline cudaError_t cudaGetLastError() { return cudaSuccess; }
inline const char* cudaGetErrorString(cudaError_t error) { return error; }
