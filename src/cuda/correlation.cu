// Correlation lookups. A block is one source cell, and each of its warps one level.
#include <cuda_fp16.h>

#include "cuda/reduce.cuh"

namespace droid::cuda {
namespace {

static_assert(kWarps == kLevels);
constexpr int kWindowCells = kCells * kCells;

__device__ __forceinline__ float read(const float* from) { return *from; }
__device__ __forceinline__ float read(const __half* from) { return __half2float(*from); }
__device__ __forceinline__ void write(float* to, float value) { *to = value; }
__device__ __forceinline__ void write(__half* to, float value) { *to = __float2half(value); }

// This warp's level of a pyramid, and its window there.
template <class T>
struct Level {
  T* data = nullptr;
  int height = 0, width = 0;
  Window window;

  __device__ __forceinline__ Level(const Pyramid& pyramid, const float* coords)
      : window(coords, threadIdx.x / kWarpSize) {
    // Constant indices leave the kernel's parameters where they are; others would copy them.
    DROID_UNROLL
    for (int level = 0; level < kLevels; ++level) {
      if (level != int(threadIdx.x / kWarpSize)) continue;
      data = static_cast<T*>(pyramid.data[level]);
      height = pyramid.height[level];
      width = pyramid.width[level];
    }
  }

  __device__ __forceinline__ int area() const { return height * width; }

  // Where in the map cell k of the window lies, counting row by row, or -1 outside it.
  __device__ __forceinline__ int locate(int k) const {
    const int x = window.left + k % kCells, y = window.top + k / kCells;
    return x >= 0 && x < width && y >= 0 && y < height ? y * width + x : -1;
  }
};

// `cells` is this warp's window in shared memory, which its lanes have just written.
__device__ __forceinline__ void interpolate(const Window& window, const float* cells, float* samples) {
  __syncwarp();
  for (int k = threadIdx.x % kWarpSize; k < kLevelChannels; k += kWarpSize) {
    const float* corner = cells + k % kSamples * kCells + k / kSamples;
    const float left = blend(corner[0], corner[kCells], window.fraction_y);
    const float right = blend(corner[1], corner[kCells + 1], window.fraction_y);
    samples[threadIdx.x / kWarpSize * kLevelChannels + k] = blend(left, right, window.fraction_x);
  }
}

// Lanes run along the channels. A frame index out of range gives NaN.
template <class T>
__global__ void features_kernel(FeatureLookup job) {
  __shared__ float windows[kLevels][kWindowCells];
  const int64_t at = blockIdx.x, e = blockIdx.x / unsigned(job.cells);
  const int64_t source = job.edges.sources[e], target = job.edges.targets[e];
  float* samples = job.samples + at * kChannels;
  if (!in_range(source, job.source_frames) || !in_range(target, job.target_frames)) {
    for (int k = threadIdx.x; k < kChannels; k += kThreads) samples[k] = NAN;
    return;
  }
  const int lane = threadIdx.x % kWarpSize;
  const Level<const T> level(job.pyramid, job.coords + 2 * at);
  const T* feature = static_cast<const T*>(job.features) + ((source - e) * job.cells + at) * job.channels;
  const T* map = level.data + target * level.area() * job.channels;
  float* cells = windows[threadIdx.x / kWarpSize];

  for (int first = 0; first < kWindowCells; first += kWarpSize) {
    float products[kWarpSize] = {};
    for (int channel = lane; channel < job.channels; channel += kWarpSize) {
      const float value = read(feature + channel);
      DROID_UNROLL
      for (int k = 0; k < kWarpSize; ++k) {
        const int cell = level.locate(first + k);
        if (cell >= 0) products[k] += value * read(map + int64_t(cell) * job.channels + channel);
      }
    }
    cells[first + lane] = warp_sum_each(products) * kCorrelationScale;
  }
  interpolate(level.window, cells, samples);
}

template <class T>
__global__ void volumes_kernel(VolumeLookup job) {
  __shared__ float windows[kLevels][kWindowCells];
  const int64_t at = blockIdx.x;
  const Level<const T> level(job.volumes, job.coords + 2 * at);
  float* cells = windows[threadIdx.x / kWarpSize];
  for (int k = threadIdx.x % kWarpSize; k < kWindowCells; k += kWarpSize) {
    const int cell = level.locate(k);
    cells[k] = cell >= 0 ? read(level.data + at * level.area() + cell) : 0;
  }
  interpolate(level.window, cells, job.samples + at * kChannels);
}

// Each entry of a volume gathers from the four samples that read it, so nothing needs an atomic.
template <class T>
__global__ void volumes_backward_kernel(VolumeLookup job) {
  const int64_t at = blockIdx.x;
  const Level<T> level(job.volumes, job.coords + 2 * at);
  const Window& window = level.window;
  const float* samples = job.samples + at * kChannels + threadIdx.x / kWarpSize * kLevelChannels;
  const auto sample = [&](int x, int y) {
    return x >= 0 && x < kSamples && y >= 0 && y < kSamples ? samples[x * kSamples + y] : 0.0f;
  };
  for (int cell = threadIdx.x % kWarpSize; cell < level.area(); cell += kWarpSize) {
    const int x = cell % level.width - window.left, y = cell / level.width - window.top;
    const float own = blend(sample(x, y), sample(x - 1, y), window.fraction_x);
    const float above = blend(sample(x, y - 1), sample(x - 1, y - 1), window.fraction_x);
    write(level.data + at * level.area() + cell, blend(own, above, window.fraction_y));
  }
}

}  // namespace

void lookup(const Context& context, const FeatureLookup& job) {
  Stream(context).launch(job.pyramid.half ? &features_kernel<__half> : &features_kernel<float>,
                         job.edges.count * job.cells, 1, job);
}

void lookup_volumes(const Context& context, const VolumeLookup& job) {
  Stream(context).launch(job.volumes.half ? &volumes_kernel<__half> : &volumes_kernel<float>, job.cells, 1,
                         job);
}

void lookup_volumes_backward(const Context& context, const VolumeLookup& job) {
  Stream(context).launch(
      job.volumes.half ? &volumes_backward_kernel<__half> : &volumes_backward_kernel<float>, job.cells, 1,
      job);
}

}  // namespace droid::cuda
