#include "cpu/edges.h"

#include <numeric>
#include <vector>

#include "cpu/simd.h"

namespace droid::DROID_ISA {
namespace {

constexpr float kTiny = 1e-12f;

DROID_INLINE int nearest_index(float at, int size) {
  return int(__builtin_rintf(smaller(at > 0 ? at : 0.0f, float(size - 1))));
}

DROID_INLINE float at_cell(const float* map, const float* coords, int height, int width) {
  return map[nearest_index(coords[1], height) * width + nearest_index(coords[0], width)];
}

// Moves a target to the weighted mean of itself and a guess, whose weight is then added to its own.
DROID_INLINE void blend_guess(const float* guess, float weight, float* target, float* information) {
  const float pull_x = weight * guess[2] * (guess[0] - target[0]);
  const float pull_y = weight * guess[3] * (guess[1] - target[1]);
  const float xx = information[0] += weight * guess[2], yy = information[1] += weight * guess[3];
  const float xy = information[2], determinant = larger(xx * yy - xy * xy, kTiny);
  target[0] += (yy * pull_x - xy * pull_y) / determinant;
  target[1] += (xx * pull_y - xy * pull_x) / determinant;
}

DROID_INLINE float median(float a, float b, float c) { return clamped(c, smaller(a, b), larger(a, b)); }

float typical_disparity(const float* disps, int height, int width) {
  thread_local std::vector<float> sample;
  sample.clear();
  for (int v = 0; v < height; v += 2) {
    for (int u = 0; u < width; u += 2) {
      const float value = disps[v * width + u];
      sample.push_back(value == value ? value : INFINITY);  // NaN has no order
    }
  }
  const auto end = sample.begin() + sample.size() * 9 / 10;
  std::nth_element(sample.begin(), end, sample.end());
  return float(std::accumulate(sample.begin(), end, 0.0) / double(end - sample.begin()));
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

void weigh_matches(const Matches& matches, const float* trust, bool both_ends, float scale) {
  const int cells = matches.height * matches.width;
  const auto is_trusted = [&](const float* map) {
    int distrusted = 0;
    for (int cell = 0; cell < cells; ++cell) distrusted += map[cell] != 1;
    return distrusted == 0;
  };
  for (int64_t e = 0; e < matches.edges.count; ++e) {
    const float* source = trust + matches.edges.sources[e] * cells;
    const float* target = trust + matches.edges.targets[e] * cells;
    const float* targets = matches.targets + 2 * e * cells;
    float* information = matches.information + 3 * e * cells;
    if (both_ends && !is_trusted(target)) {
      for (int cell = 0; cell < cells; ++cell) {
        const float share =
            smaller(source[cell], at_cell(target, targets + 2 * cell, matches.height, matches.width));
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

void match_errors(int64_t cells, const float* __restrict targets, const float* __restrict information,
                  const float* __restrict coords, const bool* __restrict in_front, float* __restrict squared,
                  float* __restrict weight) {
  for (int64_t cell = 0; cell < cells; cell += kLanes) {
    const int count = int(std::min<int64_t>(cells - cell, kLanes));
    Floats target[2], at[2], w[3];
    load_fields(targets + 2 * cell, count, target), load_fields(coords + 2 * cell, count, at);
    load_fields(information + 3 * cell, count, w);
    const Floats x = target[0] - at[0], y = target[1] - at[1],
                 trace = larger(w[0] + w[1], splat<Floats>(kTiny));
    const Floats error = (w[0] * x * x + w[1] * y * y + 2.0f * w[2] * x * y) / trace;
    store(squared + cell, error > 0.0f ? smaller(error, splat<Floats>(1)) : Floats{}, count);
    store(weight + cell, trace, count);
  }
  for (int64_t cell = 0; cell < cells; ++cell) {
    if (!in_front[cell]) squared[cell] = 1;
  }
}

void typical_disparities(const Maps& disps, int64_t count, float* typical) {
  for (int64_t k = 0; k < count; ++k) {
    typical[k] = typical_disparity(disps.values + k * disps.height * disps.width, disps.height, disps.width);
  }
}

void median_prior(const Maps& disps, const float* trust, const int64_t* rows, int64_t count, float strength,
                  float* prior, float* weight) {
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
