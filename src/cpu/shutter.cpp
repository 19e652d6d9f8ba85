#include "math/shutter.h"

#include "cpu/kernels.h"
#include "cpu/rays.h"

namespace droid::DROID_ISA {

void add_skew(const Context&, const SkewProblem& p) {
  const Shutter shutter(p.intrinsics, p.height, p.width, p.readout_x, p.readout_y);
  const Rays rays(shutter.camera, p.height, p.width);
  const int cells = p.height * p.width;
  for (int64_t edge = 0; edge < p.edges; ++edge) {
    for (int cell = 0; cell < cells; cell += kLanes) {
      const int count = std::min(cells - cell, kLanes);
      float* pairs = p.coords + 2 * (edge * cells + cell);
      Floats at[2];
      load_fields(pairs, count, at);
      const auto skewed = shutter.skewed<Floats>(p.velocities + 12 * edge, rays.at(cell), {at[0], at[1]});
      store_pairs(pairs, skewed.x, skewed.y, count);
    }
  }
}

}  // namespace droid::DROID_ISA
