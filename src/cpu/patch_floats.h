// The sums over a patch's pixels, for any processor.
#pragma once

#include "cpu/image.h"

namespace droid::DROID_ISA {

using namespace patch;

constexpr int kPitch = 16, kSize = kSide * kPitch;

struct Template : Texture {
  using Weights = Gaussian<kPitch>;

  float values[kSize], by_x[kSize], by_y[kSize];  // each times the window
  float mean;

  // `unwarp` is the row-major 2x2 map from target to source offsets. False if there is no texture.
  bool build(const Image& image, int x, int y, const float* unwarp, const Weights& weights) {
    const float* window = weights.weights;
    float wide[(kSide + 3) * kPitch];
    std::fill_n(wide + (kSide + 2) * kPitch, kPitch, 0.0f);
    for (int column = 0; column < kPitch; column += kLanes) {
      Floats across{};
      for (int lane = 0; lane < kLanes; ++lane) across[lane] = float(column + lane - kPatchRadius - 1);
      for (int row = 0; row < kSide + 2; ++row) {
        const float down = float(row - kPatchRadius - 1);
        store(wide + row * kPitch + column, image.sample(unwarp[0] * across + (x + unwarp[1] * down),
                                                         unwarp[2] * across + (y + unwarp[3] * down)));
      }
    }
    const float* inner = wide + kPitch + 1;
    const auto slope = [&](int k, int step) {
      return 0.5f * (load(inner + k + step) - load(inner + k - step));
    };

    // Moments about the centre's value, which keeps their digits.
    const float centre = inner[kPatchRadius * kPitch + kPatchRadius];
    Floats sums[6] = {};
    for (int k = 0; k < kSize; k += kLanes) {
      const Floats w = load(window + k), t = load(inner + k) - centre, gx = slope(k, 1),
                   gy = slope(k, kPitch);
      sums[0] += w * t, sums[1] += w * t * t, sums[2] += w * gx, sums[3] += w * gy;
      sums[4] += w * t * gx, sums[5] += w * t * gy;
    }
    float m[6];
    sum_each<6>(sums, m);
    mean = centre + m[0], variance = m[1] - m[0] * m[0];
    if (!(variance > kMinVariance)) return false;

    const float along_x = (m[4] - m[0] * m[2]) / variance, along_y = (m[5] - m[0] * m[3]) / variance;
    Floats energy[3] = {};
    for (int k = 0; k < kSize; k += kLanes) {
      const Floats w = load(window + k), t = load(inner + k) - mean;
      const Floats gx = slope(k, 1) - m[2] - along_x * t, gy = slope(k, kPitch) - m[3] - along_y * t;
      store(values + k, w * t), store(by_x + k, w * gx), store(by_y + k, w * gy);
      energy[0] += w * gx * gx, energy[1] += w * gy * gy, energy[2] += w * gx * gy;
    }
    sum_each<3>(energy, m);
    xx = m[0], yy = m[1], xy = m[2];
    return true;
  }

  // The target patch at (x, y): its mean, mean square, and products with values, by_x and by_y.
  void compare(const Image& image, float& x, float y, const Weights& weights, float* moments) const {
    const float* window = weights.weights;
    const float floor_x = std::floor(x), floor_y = std::floor(y), across = x - floor_x, down = y - floor_y;
    const int left = int(floor_x) - kPatchRadius, top = int(floor_y) - kPatchRadius;
    uint8_t padded[(kSide + 1) * (kPitch + 1)];
    const uint8_t* rows = padded;
    int pitch = kPitch + 1;
    if (left >= 0 && top >= 0 && left + kPitch < image.width && top + kSide < image.height) {
      rows = image.pixels + top * image.width + left, pitch = image.width;
    } else {
      for (int row = 0; row <= kSide; ++row) {
        const uint8_t* from = image.pixels + std::clamp(top + row, 0, image.height - 1) * image.width;
        for (int k = 0; k < pitch; ++k)
          padded[row * pitch + k] = from[std::clamp(left + k, 0, image.width - 1)];
      }
    }
    Floats sums[5] = {};
    for (int column = 0; column < kPitch; column += kLanes) {
      const auto blended = [&](int row) {
        const Floats near = load_bytes(rows + row * pitch + column);
        return near - mean + across * (load_bytes(rows + row * pitch + column + 1) - near);
      };
      Floats above = blended(0);
      for (int row = 0; row < kSide; ++row) {
        const Floats below = blended(row + 1), value = above + down * (below - above);
        const int k = row * kPitch + column;
        const Floats weighted = load(window + k) * value;
        sums[0] += weighted, sums[1] += weighted * value, sums[2] += load(values + k) * value;
        sums[3] += load(by_x + k) * value, sums[4] += load(by_y + k) * value;
        above = below;
      }
    }
    sum_each<5>(sums, moments);
  }
};

}  // namespace droid::DROID_ISA
