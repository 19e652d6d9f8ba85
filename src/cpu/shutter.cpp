#include "cpu/shutter.h"

#include "cpu/rays.h"

namespace droid::DROID_ISA {

void add_skew(const SkewProblem& p) {
  const Rays rays(Camera(p.intrinsics), p.height, p.width);
  const float fx = p.intrinsics[0], fy = p.intrinsics[1], cx = p.intrinsics[2], cy = p.intrinsics[3];
  const float delay_x = p.readout_x * fx / float(p.width), delay_y = p.readout_y * fy / float(p.height);
  const auto displacement = [&](const float* twist, Floats x, Floats y) {
    const Floats delay = x * delay_x + y * delay_y, zoom = x * twist[4] - y * twist[3] - twist[2];
    return Vector2<Floats>{fx * delay * (x * zoom - y * twist[5] + (twist[0] + twist[4])),
                           fy * delay * (y * zoom + x * twist[5] + (twist[1] - twist[3]))};
  };
  const auto within = [](Floats at, int size) { return at < 0.0f ? 0.0f : at > float(size) ? float(size) : at; };
  const int cells = p.height * p.width;
  for (int64_t edge = 0; edge < p.edges; ++edge) {
    const float* twists = p.velocities + 12 * edge;
    for (int cell = 0; cell < cells; cell += kLanes) {
      const int count = std::min(cells - cell, kLanes);
      float* pairs = p.coords + 2 * (edge * cells + cell);
      Floats at[2];
      load_fields(pairs, count, at);
      const auto ray = rays.at(cell);
      const auto source = displacement(twists, ray.x, ray.y);
      const auto target = displacement(twists + 6, (within(at[0], p.width) - cx) / fx, (within(at[1], p.height) - cy) / fy);
      store_pairs(pairs, at[0] + (target.x - source.x), at[1] + (target.y - source.y), count);
    }
  }
}

}  // namespace droid::DROID_ISA
