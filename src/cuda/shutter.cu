#include "cuda/launch.cuh"
#include "math/shutter.h"

namespace droid::cuda {
namespace {

__global__ void skew_kernel(SkewProblem p) {
  const int64_t edge = blockIdx.x;
  const int cells = p.height * p.width;
  const Shutter shutter(p.intrinsics, p.height, p.width, p.readout_x, p.readout_y);
  for (int cell = first_cell(); cell < cells; cell += cell_stride()) {
    float* pair = p.coords + 2 * (edge * cells + cell);
    const Vector2<float> ray = shutter.camera.ray(cell % p.width, cell / p.width);
    const Vector2<float> at = shutter.skewed<float>(p.velocities + 12 * edge, ray, {pair[0], pair[1]});
    pair[0] = at.x, pair[1] = at.y;
  }
}

}  // namespace

void add_skew(const Context& context, const SkewProblem& p) {
  Stream(context).launch(skew_kernel, p.edges, parts_for(p.height * p.width), p);
}

}  // namespace droid::cuda
