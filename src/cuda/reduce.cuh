// Sums across threads, always in the same order. Every thread of the warp or block must take part.
#pragma once

#include "cuda/launch.cuh"

namespace droid::cuda {

constexpr int kWarpSize = 32;
constexpr int kWarps = kThreads / kWarpSize;
constexpr unsigned kWholeWarp = 0xffffffffu;

__device__ __forceinline__ float warp_sum(float value) {
  DROID_UNROLL
  for (int width = kWarpSize / 2; width > 0; width /= 2) value += __shfl_xor_sync(kWholeWarp, value, width);
  return value;
}

// Lane k gets the warp's sum of values[k], for 32 values in 31 shuffles. Overwrites them.
template <int kWidth = kWarpSize / 2>
__device__ __forceinline__ float warp_sum_each(float* values) {
  const bool upper = threadIdx.x & kWidth;
  DROID_UNROLL
  for (int k = 0; k < kWidth; ++k) {
    const float low = values[k], high = values[k + kWidth];
    values[k] = (upper ? high : low) + __shfl_xor_sync(kWholeWarp, upper ? low : high, kWidth);
  }
  if constexpr (kWidth > 1) warp_sum_each<kWidth / 2>(values);
  return values[0];
}

// Declare it __shared__, and use it once.
template <int kCount>
struct BlockSums {
  float of_warp[kWarps][kCount];

  __device__ __forceinline__ void collect(float (&values)[kCount]) {
    const int warp = threadIdx.x / kWarpSize, lane = threadIdx.x % kWarpSize;
    constexpr int kTogether = kCount >= kWarpSize ? kWarpSize : 0;
    if constexpr (kTogether > 0) of_warp[warp][lane] = warp_sum_each(values);
    DROID_UNROLL
    for (int k = kTogether; k < kCount; ++k) {
      const float sum = warp_sum(values[k]);
      if (lane == 0) of_warp[warp][k] = sum;
    }
    __syncthreads();
  }

  __device__ __forceinline__ float total(int k) const {
    float sum = 0;
    for (int warp = 0; warp < kWarps; ++warp) sum += of_warp[warp][k];
    return sum;
  }
};

}  // namespace droid::cuda
