// The weights and errors of matches, and the priors of disparities.
#include "math/matches.h"

#include <numeric>
#include <vector>

#include "cpu/kernels.h"
#include "cpu/simd.h"

namespace droid::DROID_ISA {
namespace {

float typical_disparity(const float* disps, int height, int width) {
  thread_local std::vector<float> sample;
  sample.clear();
  for (int v = 0; v < height; v += kTypicalStride) {
    for (int u = 0; u < width; u += kTypicalStride) {
      sample.push_back(orderable(disps[v * width + u]));
    }
  }
  const auto end = sample.begin() + typical_count(sample.size());
  std::nth_element(sample.begin(), end, sample.end());
  return float(std::accumulate(sample.begin(), end, 0.0) / double(end - sample.begin()));
}

}  // namespace

void weigh_matches(const Context&, const Matches& matches, const Maps& trust, bool both_ends, float scale) {
  const int cells = trust.height * trust.width;
  const auto is_trusted = [&](const float* map) {
    int distrusted = 0;
    for (int cell = 0; cell < cells; ++cell) distrusted += map[cell] != 1;
    return distrusted == 0;
  };
  for (int64_t e = 0; e < matches.edges.count; ++e) {
    const float* source = trust.values + matches.edges.sources[e] * cells;
    const float* target = trust.values + matches.edges.targets[e] * cells;
    const float* targets = matches.targets + 2 * e * cells;
    float* information = matches.information + 3 * e * cells;
    if (both_ends && !is_trusted(target)) {
      for (int cell = 0; cell < cells; ++cell) {
        const float share =
            smaller(source[cell], at_cell(target, targets + 2 * cell, trust.height, trust.width));
        for (int k = 0; k < 3; ++k) information[3 * cell + k] *= share * scale;
      }
    } else if (!is_trusted(source)) {
      for (int cell = 0; cell < cells; ++cell) {
        for (int k = 0; k < 3; ++k) information[3 * cell + k] *= source[cell] * scale;
      }
    } else {
      for (int k = 0; k < 3 * cells; ++k) information[k] *= scale;
    }
  }
}

void match_errors(const Context&, const ErrorProblem& p) {
  const auto [cells, targets, information, coords, in_front, squared, weight] = p;
  for (int64_t cell = 0; cell < cells; cell += kLanes) {
    const int count = int(std::min<int64_t>(cells - cell, kLanes));
    Floats target[2], at[2], w[3];
    load_fields(targets + 2 * cell, count, target), load_fields(coords + 2 * cell, count, at);
    load_fields(information + 3 * cell, count, w);
    const MatchError<Floats> error(target[0] - at[0], target[1] - at[1], w);
    store(squared + cell, error.squared, count), store(weight + cell, error.weight, count);
  }
  for (int64_t cell = 0; cell < cells; ++cell) {
    if (!in_front[cell]) squared[cell] = 1;
  }
}

void typical_disparities(const Context&, const Maps& disps, float* typical) {
  for (int64_t k = 0; k < disps.count; ++k) {
    typical[k] = typical_disparity(disps.values + k * disps.height * disps.width, disps.height, disps.width);
  }
}

void median_prior(const Context&, const PriorProblem& p) {
  const auto [disps, trust, rows, count, strength, prior, weight] = p;
  const int height = disps.height, width = disps.width, cells = height * width;
  std::vector<float> across(cells);
  for (int64_t k = 0; k < count; ++k) {
    const float* map = disps.values + rows[k] * cells;
    // The border is reflected, which makes the cell inside it the median.
    for (int v = 0; v < height; ++v) {
      const float* __restrict from = map + v * width;
      float* __restrict to = across.data() + v * width;
      for (int u = 1; u < width - 1; ++u) to[u] = median(from[u - 1], from[u], from[u + 1]);
      to[0] = from[1], to[width - 1] = from[width - 2];
    }
    for (int v = 0; v < height; ++v) {
      const float* above = across.data() + (v ? v - 1 : 1) * width;
      const float* below = across.data() + (v + 1 < height ? v + 1 : v - 1) * width;
      float* __restrict to = prior + k * cells + v * width;
      for (int u = 0; u < width; ++u)
        to[u] = larger(median(above[u], across[v * width + u], below[u]), kMinDisparity);
    }
    const float typical = typical_disparity(map, height, width), full = strength / (typical * typical);
    for (int cell = 0; cell < cells; ++cell) weight[k * cells + cell] = full * trust[rows[k] * cells + cell];
  }
}

}  // namespace droid::DROID_ISA
