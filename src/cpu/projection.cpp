// Reprojection, frame distance and the multi-view depth filter.
#include "cpu/kernels.h"
#include "cpu/rays.h"
#include "runtime/parallel.h"

namespace droid::DROID_ISA {

void reproject(const Context& context, const Scene& scene, const Edges& edges, float baseline, float* coords,
               bool* valid) {
  using Bytes = int8_t __attribute__((vector_size(kLanes)));
  const Camera camera(scene.intrinsics);
  const Rays rays(camera, scene.height, scene.width);
  const int cells = scene.height * scene.width;
  parallel_for(edges.count, threads_worth_waking(context.threads, edges.count * cells / 8), [&](int64_t e) {
    const Motion motion = edge_motion(scene.poses, edges.sources[e], edges.targets[e], baseline);
    const float* disps = scene.disps + edges.sources[e] * cells;
    for (int cell = 0; cell < cells; cell += kLanes) {
      const int count = cells - cell;
      const Vector3<Floats> point = transform(motion, rays.at(cell), load(disps + cell, count));
      const Vector2<Floats> at = camera.project(point);
      store_pairs(coords + 2 * (e * cells + cell), at.x, at.y, std::min(count, kLanes));
      const Bytes in_front = __builtin_convertvector((point.z > kMinValidZ) & 1, Bytes);
      if (count >= kLanes) {
        std::memcpy(valid + e * cells + cell, &in_front, kLanes);
      } else {
        std::memcpy(valid + e * cells + cell, &in_front, count);
      }
    }
  });
}

void frame_distance(const Context& context, const Scene& scene, const Edges& edges, float beta,
                    float* distances) {
  const Camera camera(scene.intrinsics);
  const Rays rays(camera, scene.height, scene.width);
  const int cells = scene.height * scene.width;
  float ones[kLanes];
  std::fill_n(ones, kLanes, 1.0f);
  parallel_for(edges.count, threads_worth_waking(context.threads, edges.count * cells / 4), [&](int64_t e) {
    const Motion motion = edge_motion(scene.poses, edges.sources[e], edges.targets[e], 0);
    const float* disps = scene.disps + edges.sources[e] * cells;
    FlowSums<Floats> sums;
    for (int cell = 0; cell < cells; cell += kLanes) {
      const int count = cells - cell;
      sums.add(camera, motion, rays.at(cell), load(disps + cell, count), beta, load(ones, count));
    }
    distances[e] = mean_flow(sum_lanes(sums.flow), sum_lanes(sums.weight), cells);
  });
}

void depth_filter(const Context& context, const Scene& scene, const Witnesses& witnesses, float tolerance,
                  int32_t* counts) {
  const Camera camera(scene.intrinsics);
  const Rays rays(camera, scene.height, scene.width);
  const int cells = scene.height * scene.width;
  parallel_for(witnesses.count, context.threads, [&](int64_t k) {
    const float* disps = scene.disps + witnesses.frames[k] * cells;
    int32_t* votes = counts + k * cells;
    std::fill_n(votes, cells, 0);
    for (int64_t m = 0; m < witnesses.per_frame; ++m) {
      const int64_t neighbour = witnesses.neighbours[k * witnesses.per_frame + m];
      if (neighbour < 0) continue;
      const Motion motion = edge_motion(scene.poses, witnesses.frames[k], neighbour, 0);
      const auto read = [&, map = scene.disps + neighbour * cells](Floats x, Floats y) {
        const Ints index = __builtin_convertvector(y, Ints) * scene.width + __builtin_convertvector(x, Ints);
        return gather(map, index);
      };
      for (int cell = 0; cell < cells; cell += kLanes) {
        const int count = std::min(cells - cell, kLanes);
        const Floats disparity = load(disps + cell, count);
        const Floats vote = depth_vote(camera, transform(motion, rays.at(cell), disparity), disparity,
                                       tolerance, scene.height, scene.width, read);
        for (int lane = 0; lane < count; ++lane) votes[cell + lane] += int32_t(vote[lane]);
      }
    }
  });
}

}  // namespace droid::DROID_ISA
