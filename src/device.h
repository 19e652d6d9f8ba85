// What a device must provide. Pointers are to contiguous arrays on that device, unless said otherwise.
#pragma once

#include <cstddef>
#include <memory>

#include "math/window.h"
#include "solver/bundle.h"

namespace droid {

// Where and how a call runs.
struct Context {
  int threads;
  int device;
  std::uintptr_t stream;
};

struct Scene {
  const float* poses;       // (frames, 7), world to camera
  const float* disps;       // (frames, height, width)
  const float* intrinsics;  // (4,)
  int64_t frames;
  int height, width;
};

struct Edges {
  const int64_t *sources, *targets;
  int64_t count;
};

struct Witnesses {
  const int64_t* frames;      // (count,)
  const int64_t* neighbours;  // (count, per_frame), padded with -1
  int64_t count, per_frame;
};

// One array per level, of float32 or float16.
struct Pyramid {
  void* data[kLevels];
  int height[kLevels], width[kLevels];
  bool half;
};

struct FeatureLookup {
  const void* features;  // (source_frames, cells, channels), of the pyramid's type
  Pyramid pyramid;       // (target_frames, height, width, channels)
  int64_t source_frames, target_frames;
  int cells, channels;
  Edges edges;
  const float* coords;  // (edges, cells, 2)
  float* samples;       // (edges, cells, 196)
};

// Read from `volumes` into `samples`, or the other way for gradients.
struct VolumeLookup {
  Pyramid volumes;  // (cells, height, width)
  int64_t cells;
  const float* coords;  // (cells, 2)
  float* samples;       // (cells, 196)
};

// droid_slam/kernels/refine.py describes the arrays.
struct PatchProblem {
  const uint8_t* images;  // (frames, density * height, density * width)
  int64_t frames;
  int height, width, density;
  Edges edges;
  const float *field, *starts;
  const bool* wanted;
  float sigma;
  int stride;
  float *targets, *information, *similarity;
};

// droid_slam/kernels/shutter.py describes the arrays.
struct SkewProblem {
  float* coords;
  const float *velocities, *intrinsics;
  int64_t edges;
  int height, width;
  float readout_x, readout_y;
};

struct Maps {
  const float* values;  // (count, height, width)
  int64_t count;
  int height, width;
};

// droid_slam/kernels/matches.py and smoothness.py describe the arrays of these three.
struct Matches {
  Edges edges;
  const float* targets;  // (edges, height, width, 2)
  float* information;    // (edges, height, width, 3)
};

struct ErrorProblem {
  int64_t cells;
  const float *targets, *information, *coords;
  const bool* in_front;
  float *squared, *weight;
};

struct PriorProblem {
  Maps disps;
  const float* trust;
  const int64_t* rows;
  int64_t count;
  float strength;
  float *prior, *weight;
};

// Hands out device memory that lives until the call returns.
struct Allocator {
  virtual void* allocate(size_t bytes) = 0;

 protected:
  ~Allocator() = default;
};

// The kernels that every device has, as KERNEL(result, name, parameters...).
#define DROID_KERNELS(KERNEL)                                                                     \
  KERNEL(void, reproject, const Scene&, const Edges&, float baseline, float* coords, bool* valid) \
  KERNEL(void, frame_distance, const Scene&, const Edges&, float beta, float* distances)          \
  KERNEL(void, depth_filter, const Scene&, const Witnesses&, float tolerance, int32_t* counts)    \
  KERNEL(void, lookup, const FeatureLookup&)                                                      \
  KERNEL(void, lookup_volumes, const VolumeLookup&)                                               \
  KERNEL(void, lookup_volumes_backward, const VolumeLookup&)                                      \
  KERNEL(void, align_patches, const PatchProblem&)                                                \
  KERNEL(void, add_skew, const SkewProblem&)                                                      \
  KERNEL(void, weigh_matches, const Matches&, const Maps& trust, bool both_ends, float scale)     \
  KERNEL(void, match_errors, const ErrorProblem&)                                                 \
  KERNEL(void, typical_disparities, const Maps& disps, float* typical)                            \
  KERNEL(void, median_prior, const PriorProblem&)                                                 \
  KERNEL(std::unique_ptr<BundleStages>, bundle_stages, const Graph&, const BundleProblem&, Allocator&)

struct Kernels {
  bool host_memory;
#define DROID_KERNEL_POINTER(Result, name, ...) Result (*name)(const Context&, __VA_ARGS__);
  DROID_KERNELS(DROID_KERNEL_POINTER)
};

// Declares the kernels as functions of the current namespace.
#define DROID_KERNEL_FUNCTION(Result, name, ...) Result name(const Context&, __VA_ARGS__);
#define DROID_DECLARE_KERNELS DROID_KERNELS(DROID_KERNEL_FUNCTION)

}  // namespace droid

extern "C" const droid::Kernels* droid_cuda_kernels();
