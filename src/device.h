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

// Hands out device memory that lives until the call returns.
struct Allocator {
  virtual void* allocate(size_t bytes) = 0;

 protected:
  ~Allocator() = default;
};

struct Kernels {
  bool host_memory;
  void (*reproject)(const Context&, const Scene&, const Edges&, float baseline, float* coords, bool* valid);
  void (*frame_distance)(const Context&, const Scene&, const Edges&, float beta, float* distances);
  void (*depth_filter)(const Context&, const Scene&, const Witnesses&, float tolerance, int32_t* counts);
  void (*lookup)(const Context&, const FeatureLookup&);
  void (*lookup_volumes)(const Context&, const VolumeLookup&);
  void (*lookup_volumes_backward)(const Context&, const VolumeLookup&);
  std::unique_ptr<BundleStages> (*bundle_stages)(const Context&, const Graph&, const BundleProblem&,
                                                 Allocator&);
};

// Declares the members of a Kernels table as functions of the current namespace.
#define DROID_DECLARE_KERNELS                                                                \
  std::remove_pointer_t<decltype(Kernels::reproject)> reproject;                             \
  std::remove_pointer_t<decltype(Kernels::frame_distance)> frame_distance;                   \
  std::remove_pointer_t<decltype(Kernels::depth_filter)> depth_filter;                       \
  std::remove_pointer_t<decltype(Kernels::lookup)> lookup;                                   \
  std::remove_pointer_t<decltype(Kernels::lookup_volumes)> lookup_volumes;                   \
  std::remove_pointer_t<decltype(Kernels::lookup_volumes_backward)> lookup_volumes_backward; \
  std::remove_pointer_t<decltype(Kernels::bundle_stages)> bundle_stages;

}  // namespace droid

extern "C" const droid::Kernels* droid_cuda_kernels();
