#include <nanobind/stl/array.h>

#include "bindings/call.h"

namespace droid {
namespace {

using Levels = std::array<Array, kLevels>;

bool is_half(const Array& array) { return array.dtype() == dtype_of<Half>(); }

void* half_or_float(const Call& call, const Array& array, const char* name, Shape shape, bool half) {
  return call.data(array, name, shape, half ? dtype_of<Half>() : dtype_of<float>());
}

// `shape` is that of every level; their height and width are its axes `axis` and `axis` + 1.
Pyramid pyramid_of(const Call& call, const Levels& levels, const char* name, Shape shape, int axis,
                   bool half) {
  Pyramid pyramid;
  pyramid.half = half;
  for (int level = 0; level < kLevels; ++level) {
    pyramid.data[level] = half_or_float(call, levels[level], name, shape, half);
    checked_cells(levels[level].shape(axis), levels[level].shape(axis + 1));
    pyramid.height[level] = int(levels[level].shape(axis));
    pyramid.width[level] = int(levels[level].shape(axis + 1));
  }
  return pyramid;
}

void lookup(const Call& call, Array features, Levels pyramid, Array ii, Array jj, Array coords,
            Array samples) {
  FeatureLookup job;
  const bool half = is_half(features);
  job.features = half_or_float(call, features, "features", {kAny, kAny, kAny, kAny}, half);
  const int64_t height = features.shape(1), width = features.shape(2);
  job.source_frames = features.shape(0);
  job.target_frames = pyramid[0].ndim() ? pyramid[0].shape(0) : 0;
  job.cells = checked_cells(height, width);
  job.channels = int(features.shape(3));
  job.pyramid = pyramid_of(call, pyramid, "pyramid", {job.target_frames, kAny, kAny, job.channels}, 1, half);
  job.edges = call.edges(ii, jj, job.source_frames, job.target_frames);
  job.coords = call.data<float>(coords, "coords", {job.edges.count, height, width, 2});
  job.samples = call.data<float>(samples, "samples", {job.edges.count, height, width, kChannels});
  const nb::gil_scoped_release unlocked;
  call.kernels->lookup(call, job);
}

template <auto kKernel>
void lookup_volumes(const Call& call, Levels volumes, Array coords, Array samples) {
  VolumeLookup job;
  job.coords = call.data<float>(coords, "coords", {kAny, kAny, kAny, 2});
  const int64_t edges = coords.shape(0), height = coords.shape(1), width = coords.shape(2);
  const bool half = is_half(volumes[0]) && !call.kernels->host_memory;
  job.cells = edges * height * width;
  job.volumes = pyramid_of(call, volumes, "volumes", {edges, height, width, kAny, kAny}, 3, half);
  job.samples = call.data<float>(samples, "samples", {edges, height, width, kChannels});
  const nb::gil_scoped_release unlocked;
  (call.kernels->*kKernel)(call, job);
}

const Bindings bindings([](nb::module_& module) {
  module.def("lookup", lookup);
  module.def("lookup_volumes", lookup_volumes<&Kernels::lookup_volumes>);
  module.def("lookup_volumes_backward", lookup_volumes<&Kernels::lookup_volumes_backward>);
});

}  // namespace
}  // namespace droid
