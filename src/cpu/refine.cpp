// The source patch is warped once into the target's shape. Then only a shift is left to find, so that
// every step reads whole rows of the target with the same bilinear weights.
#include <limits>

#include "cpu/kernels.h"
#include "runtime/parallel.h"

#ifdef __AVX2__
#include "cpu/patch_shorts.h"
#else
#include "cpu/patch_floats.h"
#endif

namespace droid::DROID_ISA {
namespace {

constexpr int kRowsPerTask = 8;

DROID_INLINE void align_cell(const PatchProblem& p, const Image& source, const Image& target, int64_t cell,
                             int u, int v, const Template::Weights& weights) {
  const float density = float(p.density);
  float x = density * p.starts[2 * cell], y = density * p.starts[2 * cell + 1], unwarp[4];
  if (!p.wanted[cell] || !source.holds(density * u, density * v) || !target.holds(x, y)) return;
  if (!find_unwarp(p.field + 2 * cell, u, v, p.height, p.width, unwarp)) return;

  Template patch;
  if (!patch.build(source, p.density * u, p.density * v, unwarp, weights)) return;
  float similarity = 0, moments[5];
  for (int iteration = 0; iteration < kIterations; ++iteration) {
    patch.compare(target, x, y, weights, moments);
    if (patch.step(moments, x, y, similarity)) break;
  }
  p.similarity[cell] = similarity;
  p.targets[2 * cell] = x / density, p.targets[2 * cell + 1] = y / density;
  if (target.holds(x, y)) patch.write_information(similarity, p.density, p.information + 3 * cell);
}

}  // namespace

void align_patches_between(const Context& context, const PatchProblem& p, const ImagePair* pairs) {
  const Template::Weights weights(p.sigma);
  const int height = p.density * p.height, width = p.density * p.width;
  const int64_t bands = divide_up(p.height, kRowsPerTask);
  // A patch costs about as much as eight cells of the other kernels.
  const int64_t work = 8 * p.edges.count * p.height * p.width / (p.stride * p.stride);
  parallel_for(p.edges.count * bands, threads_worth_waking(context.threads, work), [&](int64_t task) {
    const int64_t edge = task / bands;
    const Image source{{pairs[edge].source, height, width}}, target{{pairs[edge].target, height, width}};
    const int first = int(task % bands) * kRowsPerTask;
    for (int v = first; v < std::min(first + kRowsPerTask, p.height); ++v) {
      const int64_t row = (edge * p.height + v) * p.width;
      std::copy_n(p.starts + 2 * row, 2 * p.width, p.targets + 2 * row);
      std::fill_n(p.information + 3 * row, 3 * p.width, 0.0f);
      std::fill_n(p.similarity + row, p.width, std::numeric_limits<float>::quiet_NaN());
      if (v % p.stride != p.stride / 2) continue;
      for (int u = p.stride / 2; u < p.width; u += p.stride)
        align_cell(p, source, target, row + u, u, v, weights);
    }
  });
}

void align_patches(const Context& context, const PatchProblem& p) {
  const int64_t pixels = int64_t(p.density * p.height) * p.density * p.width;
  std::vector<ImagePair> pairs(p.edges.count);
  for (int64_t e = 0; e < p.edges.count; ++e) {
    pairs[e] = {p.images + p.edges.sources[e] * pixels, p.images + p.edges.targets[e] * pixels};
  }
  align_patches_between(context, p, pairs.data());
}

}  // namespace droid::DROID_ISA
