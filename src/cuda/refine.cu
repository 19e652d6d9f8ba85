// Patch alignment, a warp to a cell. Its lanes share out the patch's pixels and all get the same sums,
// so they branch together. A frame index out of range leaves the edge's cells untried.
#include "cuda/reduce.cuh"
#include "math/patch.h"

namespace droid::cuda {
namespace {

using namespace patch;

constexpr int kPixels = kSide * kSide, kPerLane = (kPixels + kWarpSize - 1) / kWarpSize;
constexpr int kWideSide = kSide + 2, kWidePixels = kWideSide * kWideSide;  // with a rim, for the gradients

// Bilinear, repeating the border, less `offset`.
__device__ __forceinline__ float sample(const Picture& image, float x, float y, float offset) {
  x = fminf(fmaxf(x, 0.0f), float(image.width - 1)), y = fminf(fmaxf(y, 0.0f), float(image.height - 1));
  const int left = smaller(int(x), image.width - 2), top = smaller(int(y), image.height - 2);
  const float across = x - float(left), down = y - float(top);
  const uint8_t *upper = image.pixels + top * image.width + left, *lower = upper + image.width;
  const float above = float(upper[0]) - offset + across * float(upper[1] - upper[0]);
  const float below = float(lower[0]) - offset + across * float(lower[1] - lower[0]);
  return above + down * (below - above);
}

// A lane's pixels are lane, lane + 32, and so on. Those past the patch's end have no weight.
__device__ __forceinline__ int own_pixel(int k) { return k * kWarpSize + int(threadIdx.x % kWarpSize); }

template <int kCount>
__device__ __forceinline__ void sum_over_warp(float* values) {
  DROID_UNROLL
  for (int k = 0; k < kCount; ++k) values[k] = warp_sum(values[k]);
}

// One lane's share of the source patch.
struct Template : Texture {
  float weights[kPerLane], values[kPerLane], by_x[kPerLane], by_y[kPerLane];
  float mean;

  // `wide` is the warp's own scratch. False if there is no texture.
  __device__ __forceinline__ bool build(const Picture& image, float x, float y, const float* unwarp,
                                        const float* window, float* wide) {
    // Moments about the centre's value, which keeps their digits.
    const float centre = sample(image, x, y, 0);
    for (int pixel = own_pixel(0); pixel < kWidePixels; pixel += kWarpSize) {
      const float across = float(pixel % kWideSide - kPatchRadius - 1),
                  down = float(pixel / kWideSide - kPatchRadius - 1);
      wide[pixel] = sample(image, unwarp[0] * across + (x + unwarp[1] * down),
                           unwarp[2] * across + (y + unwarp[3] * down), centre);
    }
    __syncwarp();
    float m[6] = {};
    DROID_UNROLL
    for (int k = 0; k < kPerLane; ++k) {
      const int pixel = smaller(own_pixel(k), kPixels - 1);
      const float* at = wide + (pixel / kSide + 1) * kWideSide + pixel % kSide + 1;
      const float w = weights[k] = own_pixel(k) < kPixels ? window[pixel] : 0, t = values[k] = at[0];
      by_x[k] = 0.5f * (at[1] - at[-1]), by_y[k] = 0.5f * (at[kWideSide] - at[-kWideSide]);
      m[0] += w * t, m[1] += w * t * t, m[2] += w * by_x[k], m[3] += w * by_y[k];
      m[4] += w * t * by_x[k], m[5] += w * t * by_y[k];
    }
    sum_over_warp<6>(m);
    mean = centre + m[0], variance = m[1] - m[0] * m[0];
    if (!(variance > kMinVariance)) return false;

    const float along_x = (m[4] - m[0] * m[2]) / variance, along_y = (m[5] - m[0] * m[3]) / variance;
    float energy[3] = {};
    DROID_UNROLL
    for (int k = 0; k < kPerLane; ++k) {
      const float w = weights[k], t = values[k] -= m[0];
      const float gx = by_x[k] -= m[2] + along_x * t, gy = by_y[k] -= m[3] + along_y * t;
      energy[0] += w * gx * gx, energy[1] += w * gy * gy, energy[2] += w * gx * gy;
    }
    sum_over_warp<3>(energy);
    xx = energy[0], yy = energy[1], xy = energy[2];
    return true;
  }

  __device__ __forceinline__ void compare(const Picture& image, float x, float y, float* m) const {
    m[0] = m[1] = m[2] = m[3] = m[4] = 0;
    DROID_UNROLL
    for (int k = 0; k < kPerLane; ++k) {
      const int across = own_pixel(k) % kSide - kPatchRadius, down = own_pixel(k) / kSide - kPatchRadius;
      const float value = sample(image, x + float(across), y + float(down), mean);
      const float weighted = weights[k] * value;
      m[0] += weighted, m[1] += weighted * value, m[2] += weighted * values[k];
      m[3] += weighted * by_x[k], m[4] += weighted * by_y[k];
    }
    sum_over_warp<5>(m);
  }
};

struct Match {
  float x, y, similarity, information[3];
};

__device__ __forceinline__ Match align_cell(const PatchProblem& p, int64_t cell, const float* window,
                                            float* wide) {
  const Match untried{p.starts[2 * cell], p.starts[2 * cell + 1], NAN, {}};
  const int u = int(cell % p.width), v = int(cell / p.width % p.height);
  if (!p.wanted[cell] || u % p.stride != p.stride / 2 || v % p.stride != p.stride / 2) return untried;
  const int64_t edge = cell / p.width / p.height, from = p.edges.sources[edge], to = p.edges.targets[edge];
  if (!in_range(from, p.frames) || !in_range(to, p.frames)) return untried;

  const int height = p.density * p.height, width = p.density * p.width;
  const Picture source{p.images + from * height * width, height, width};
  const Picture target{p.images + to * height * width, height, width};
  const float density = float(p.density);
  float x = density * untried.x, y = density * untried.y, unwarp[4];
  if (!source.holds(density * u, density * v) || !target.holds(x, y)) return untried;
  if (!find_unwarp(p.field + 2 * cell, u, v, p.height, p.width, unwarp)) return untried;

  Template own;
  if (!own.build(source, density * u, density * v, unwarp, window, wide)) return untried;
  float similarity = 0, moments[5];
  for (int iteration = 0; iteration < kIterations; ++iteration) {
    own.compare(target, x, y, moments);
    if (own.step(moments, x, y, similarity)) break;
  }
  Match match{x / density, y / density, similarity, {}};
  if (target.holds(x, y)) own.write_information(similarity, p.density, match.information);
  return match;
}

__global__ void align_kernel(PatchProblem p, Gaussian<kSide> given) {
  __shared__ float window[kPixels], wide[kWarps][kWidePixels];
  for (int pixel = int(threadIdx.x); pixel < kPixels; pixel += kThreads) window[pixel] = given.weights[pixel];
  __syncthreads();
  const int warp = int(threadIdx.x / kWarpSize);
  const int64_t cell = int64_t(blockIdx.x) * kWarps + warp;
  if (cell >= p.edges.count * p.height * p.width) return;
  const Match match = align_cell(p, cell, window, wide[warp]);
  if (threadIdx.x % kWarpSize != 0) return;
  p.targets[2 * cell] = match.x, p.targets[2 * cell + 1] = match.y, p.similarity[cell] = match.similarity;
  for (int k = 0; k < 3; ++k) p.information[3 * cell + k] = match.information[k];
}

}  // namespace

void align_patches(const Context& context, const PatchProblem& p) {
  const int64_t blocks = divide_up(p.edges.count * p.height * p.width, kWarps);
  Stream(context).launch(align_kernel, blocks, 1, p, Gaussian<kSide>(p.sigma));
}

}  // namespace droid::cuda
