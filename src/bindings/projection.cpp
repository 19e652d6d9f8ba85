#include "bindings/call.h"

namespace droid {
namespace {

void reproject(const Call& call, Array poses, Array disps, Array intrinsics, Array ii, Array jj,
               float baseline, Array coords, Array valid) {
  const Scene scene = call.scene(poses, disps, intrinsics);
  const Edges edges = call.edges(ii, jj, scene.frames, scene.frames);
  float* coords_data = call.data<float>(coords, "coords", {edges.count, scene.height, scene.width, 2});
  bool* valid_data = call.data<bool>(valid, "valid", {edges.count, scene.height, scene.width});
  const nb::gil_scoped_release unlocked;
  call.kernels->reproject(call, scene, edges, baseline, coords_data, valid_data);
}

void frame_distance(const Call& call, Array poses, Array disps, Array intrinsics, Array ii, Array jj,
                    float beta, Array distances) {
  const Scene scene = call.scene(poses, disps, intrinsics);
  const Edges edges = call.edges(ii, jj, scene.frames, scene.frames);
  float* output = call.data<float>(distances, "distances", {edges.count});
  const nb::gil_scoped_release unlocked;
  call.kernels->frame_distance(call, scene, edges, beta, output);
}

void depth_filter(const Call& call, Array poses, Array disps, Array intrinsics, Array frames,
                  Array neighbours, float tolerance, Array counts) {
  const Scene scene = call.scene(poses, disps, intrinsics);
  Witnesses witnesses;
  witnesses.frames = call.indices(frames, "frames", {kAny}, scene.frames);
  witnesses.count = frames.shape(0);
  witnesses.neighbours = call.indices(neighbours, "neighbours", {witnesses.count, kAny}, scene.frames, -1);
  witnesses.per_frame = neighbours.shape(1);
  int32_t* output = call.data<int32_t>(counts, "counts", {witnesses.count, scene.height, scene.width});
  const nb::gil_scoped_release unlocked;
  call.kernels->depth_filter(call, scene, witnesses, tolerance, output);
}

const Bindings bindings([](nb::module_& module) {
  module.def("reproject", reproject);
  module.def("frame_distance", frame_distance);
  module.def("depth_filter", depth_filter);
});

}  // namespace
}  // namespace droid
