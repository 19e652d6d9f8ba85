// Reprojection, frame distance and the multi-view depth filter. A frame index out of range gives
// NaN, or no votes.
#include "cuda/reduce.cuh"

namespace droid::cuda {
namespace {

__global__ void reproject_kernel(Scene scene, Edges edges, float baseline, float* coords, bool* valid) {
  const int64_t e = blockIdx.x, source = edges.sources[e], target = edges.targets[e];
  const bool known = in_range(source, scene.frames) && in_range(target, scene.frames);
  const int cells = scene.height * scene.width;
  const Camera camera(scene.intrinsics);
  const Motion motion = known ? edge_motion(scene.poses, source, target, baseline) : Motion{};
  for (int cell = first_cell(); cell < cells; cell += cell_stride()) {
    const float disparity = known ? scene.disps[source * cells + cell] : NAN;
    const Vector3<float> point =
        transform(motion, camera.ray(cell % scene.width, cell / scene.width), disparity);
    const Vector2<float> at = camera.project(point);
    coords[2 * (e * cells + cell)] = at.x;
    coords[2 * (e * cells + cell) + 1] = at.y;
    valid[e * cells + cell] = point.z > kMinValidZ;
  }
}

__global__ void distance_kernel(Scene scene, Edges edges, float beta, float* distances) {
  __shared__ BlockSums<2> block;
  const int64_t e = blockIdx.x, source = edges.sources[e], target = edges.targets[e];
  if (!in_range(source, scene.frames) || !in_range(target, scene.frames)) {
    if (threadIdx.x == 0) distances[e] = NAN;
    return;
  }
  const int cells = scene.height * scene.width;
  const Camera camera(scene.intrinsics);
  const Motion motion = edge_motion(scene.poses, source, target, 0);
  FlowSums<float> sums;
  for (int cell = first_cell(); cell < cells; cell += cell_stride()) {
    const Vector2<float> ray = camera.ray(cell % scene.width, cell / scene.width);
    sums.add(camera, motion, ray, scene.disps[source * cells + cell], beta, 1);
  }
  float values[] = {sums.flow, sums.weight};
  block.collect(values);
  if (threadIdx.x == 0) distances[e] = mean_flow(block.total(0), block.total(1), cells);
}

struct MapReader {
  const float* map;
  int width;

  DROID_INLINE float operator()(float x, float y) const { return map[int(y) * width + int(x)]; }
};

__global__ void filter_kernel(Scene scene, Witnesses witnesses, float tolerance, int32_t* counts) {
  const int64_t k = blockIdx.x, frame = witnesses.frames[k];
  const int cells = scene.height * scene.width;
  const Camera camera(scene.intrinsics);
  for (int cell = first_cell(); cell < cells; cell += cell_stride()) {
    const Vector2<float> ray = camera.ray(cell % scene.width, cell / scene.width);
    int32_t votes = 0;
    for (int64_t m = 0; m < witnesses.per_frame; ++m) {
      const int64_t neighbour = witnesses.neighbours[k * witnesses.per_frame + m];
      if (!in_range(frame, scene.frames) || !in_range(neighbour, scene.frames)) continue;
      const float disparity = scene.disps[frame * cells + cell];
      const Vector3<float> point = transform(edge_motion(scene.poses, frame, neighbour, 0), ray, disparity);
      const MapReader read{scene.disps + neighbour * cells, scene.width};
      votes += int32_t(depth_vote(camera, point, disparity, tolerance, scene.height, scene.width, read));
    }
    counts[k * cells + cell] = votes;
  }
}

}  // namespace

void reproject(const Context& context, const Scene& scene, const Edges& edges, float baseline, float* coords,
               bool* valid) {
  Stream(context).launch(reproject_kernel, edges.count, parts_for(scene.height * scene.width), scene, edges,
                         baseline, coords, valid);
}

void frame_distance(const Context& context, const Scene& scene, const Edges& edges, float beta,
                    float* distances) {
  Stream(context).launch(distance_kernel, edges.count, 1, scene, edges, beta, distances);
}

void depth_filter(const Context& context, const Scene& scene, const Witnesses& witnesses, float tolerance,
                  int32_t* counts) {
  Stream(context).launch(filter_kernel, witnesses.count, parts_for(scene.height * scene.width), scene,
                         witnesses, tolerance, counts);
}

}  // namespace droid::cuda
