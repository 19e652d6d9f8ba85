#include "cpu/edges.h"

#include <algorithm>
#include <vector>

#include "math/matches.h"

namespace droid::DROID_ISA {
namespace {

// Moves a target to the weighted mean of itself and a guess, whose weight is then added to its own.
DROID_INLINE void blend_guess(const float* guess, float weight, float* target, float* information) {
  const float pull_x = weight * guess[2] * (guess[0] - target[0]);
  const float pull_y = weight * guess[3] * (guess[1] - target[1]);
  const float xx = information[0] += weight * guess[2], yy = information[1] += weight * guess[3];
  const float xy = information[2], determinant = larger(xx * yy - xy * xy, kTiny);
  target[0] += (yy * pull_x - xy * pull_y) / determinant;
  target[1] += (xx * pull_y - xy * pull_x) / determinant;
}

}  // namespace

void measure_patches(const Context& context, const MeasureProblem& p) {
  const int height = p.scene.height, width = p.scene.width, cells = height * width;
  const int64_t count = p.edges.count, total = count * cells;
  const std::unique_ptr<float[]> memory(new float[5 * total]);
  const std::unique_ptr<bool[]> wanted(new bool[total]);
  float *field = memory.get(), *starts = field + 2 * total, *similarity = starts + 2 * total;
  reproject(context, p.scene, p.edges, p.baseline, field, wanted.get());
  if (p.velocities) {
    add_skew(context,
             {field, p.velocities, p.scene.intrinsics, count, height, width, p.readout_x, p.readout_y});
  }

  const auto for_each_tried_cell = [&](auto visit) {
    for (int v = p.stride / 2; v < height; v += p.stride) {
      for (int u = p.stride / 2; u < width; u += p.stride) visit(v * width + u);
    }
  };
  std::vector<ImagePair> images(count);
  for (int64_t e = 0; e < count; ++e) {
    const PatchEdge& edge = p.views[e];
    images[e] = edge.images;
    float* own = starts + 2 * e * cells;
    std::copy_n(edge.start ? edge.start : field + 2 * e * cells, 2 * cells, own);
    if (!edge.source_usable) continue;
    for_each_tried_cell([&](int cell) {
      wanted[e * cells + cell] &=
          edge.source_usable[cell] * at_cell(edge.target_usable, own + 2 * cell, height, width) > 0;
    });
  }

  align_patches_between(context,
                        {nullptr, 0, height, width, p.density, p.edges, field, starts, wanted.get(), p.sigma,
                         p.stride, p.targets, p.information, similarity},
                        images.data());

  for (int64_t e = 0; e < count; ++e) {
    const float *trust = p.trust + p.edges.sources[e] * cells, *from = starts + 2 * e * cells;
    float *targets = p.targets + 2 * e * cells, *information = p.information + 3 * e * cells;
    int32_t found = 0, tried = 0;
    for_each_tried_cell([&](int cell) {
      const float x = targets[2 * cell] - from[2 * cell], y = targets[2 * cell + 1] - from[2 * cell + 1];
      const float likeness = similarity[e * cells + cell];
      const bool counts = trust[cell] > p.trusted;
      tried += counts & (likeness == likeness);
      found +=
          counts & (likeness > p.found_similarity) & (x * x + y * y < p.found_distance * p.found_distance);
    });
    p.counts[2 * e] = found, p.counts[2 * e + 1] = tried;
    for (int cell = 0; p.views[e].guess && cell < cells; ++cell) {
      blend_guess(p.views[e].guess + 4 * cell, p.guess_weight, targets + 2 * cell, information + 3 * cell);
    }
  }
}

}  // namespace droid::DROID_ISA
