// Patch alignment, apart from the sums over a patch's pixels, which each device makes in its own way.
#pragma once

#include "math/scalar.h"

namespace droid::patch {

// droid_slam/kernels/refine.py says what these mean.
constexpr int kPatchRadius = 6, kIterations = 4, kPolishDensity = 16;
constexpr float kMargin = 3, kMaxStretch = 3, kMinArea = 0.15f, kMinVariance = 4;
constexpr float kDampingShare = 0.01f, kDamping = 0.05f, kMaxStep = 2, kConvergedStep = 0.03f;
constexpr float kNoiseVariance = 1, kNoiseGradientShare = 0.1f, kPrecision = 0.6f;
constexpr float kLineLeak = 0.02f, kMaxBend = 0.2f;
constexpr float kNoSimilarity = 0.6f, kFullSimilarity = 0.9f;

constexpr int kSide = 2 * kPatchRadius + 1;

struct Picture {
  const uint8_t* pixels;
  int height, width;

  DROID_INLINE bool holds(float x, float y) const {
    return x >= kMargin && y >= kMargin && x <= width - 1 - kMargin && y <= height - 1 - kMargin;
  }
};

// The Gaussian weights of a patch's pixels, in rows of kPitch. They sum to 1.
template <int kPitch>
struct Gaussian {
  float weights[kSide * kPitch] = {};

  explicit Gaussian(float sigma) {
    float total = 0;
    for (int y = -kPatchRadius; y <= kPatchRadius; ++y) {
      for (int x = -kPatchRadius; x <= kPatchRadius; ++x) {
        const float weight = std::exp(-(x * x + y * y) / (2 * sigma * sigma));
        total += weights[(y + kPatchRadius) * kPitch + x + kPatchRadius] = weight;
      }
    }
    for (float& weight : weights) weight /= total;
  }
};

// One component of the field's derivative at `at`, which is element `index` of `count` along `step`.
DROID_INLINE float field_slope(const float* at, int index, int count, int step, float identity) {
  const float* after = index + 1 < count ? at : at - step;
  const float* before = index > 0 ? at - step : at;
  const float a = after[step] - after[0], b = before[step] - before[0];
  return fabsf(a - b) >= kMaxBend ? clamped(identity, smaller(a, b), larger(a, b)) : (a + b) / 2;
}

// The row-major 2x2 map from target to source offsets at cell (u, v), whose correspondence is at `at`.
// False if the field is too distorted there.
DROID_INLINE bool find_unwarp(const float* at, int u, int v, int height, int width, float* unwarp) {
  const float a = field_slope(at, u, width, 2, 1), b = field_slope(at, v, height, 2 * width, 0);
  const float c = field_slope(at + 1, u, width, 2, 0), d = field_slope(at + 1, v, height, 2 * width, 1);
  const float area = a * d - b * c, stretch = larger(larger(fabsf(a), fabsf(b)), larger(fabsf(c), fabsf(d)));
  if (!(area > kMinArea && stretch < kMaxStretch)) return false;
  unwarp[0] = d / area, unwarp[1] = -b / area, unwarp[2] = -c / area, unwarp[3] = a / area;
  return true;
}

// A source patch's variance, and the energies of its gradients.
struct Texture {
  float variance, xx, yy, xy;

  // Moves (x, y) by one Lucas-Kanade step, and says whether that is the last. `m` holds the mean of the
  // target patch there, its mean square, and its products with the source's values and two gradients.
  DROID_INLINE bool step(const float* m, float& x, float& y, float& similarity) const {
    const float damping = kDampingShare * (xx + yy) + kDamping;
    const float determinant = (xx + damping) * (yy + damping) - xy * xy;
    const float seen_variance = larger(m[1] - m[0] * m[0], 0.0f);
    const float gain = sqrtf((seen_variance + kNoiseVariance) / (variance + kNoiseVariance));
    similarity = m[2] / (gain * variance);
    const float scale = 1 / (gain * determinant);
    const float step_x = clamped(scale * (xy * m[4] - (yy + damping) * m[3]), -kMaxStep, kMaxStep);
    const float step_y = clamped(scale * (xy * m[3] - (xx + damping) * m[4]), -kMaxStep, kMaxStep);
    x += step_x, y += step_y;
    return larger(fabsf(step_x), fabsf(step_y)) < kConvergedStep;
  }

  DROID_INLINE void write_information(float similarity, int density, float* information) const {
    const float residual = 2 * larger(1 - similarity, 0.0f) * variance + kNoiseVariance;
    const float gate = clamped((similarity - kNoSimilarity) / (kFullSimilarity - kNoSimilarity), 0.0f, 1.0f);
    const float skew = (xx - yy) / 2, half_gap = larger(sqrtf(skew * skew + xy * xy), 1e-6f);
    const float line_leak = density < kPolishDensity ? kLineLeak : 0;
    const float strong = gate * saturated((xx + yy) / 2 + half_gap, residual);
    const float weak = gate * saturated((0.5f - line_leak) * (xx + yy) - half_gap, residual);
    const float middle = (strong + weak) / 2, slope = (strong - weak) / (2 * half_gap);
    information[0] = middle + slope * skew, information[1] = middle - slope * skew;
    information[2] = slope * xy;
  }

  DROID_INLINE static float saturated(float energy, float residual) {
    const float signal = kPrecision * kPrecision * larger(energy - kNoiseGradientShare * residual, 0.0f);
    return signal / (signal + residual);
  }
};

}  // namespace droid::patch
