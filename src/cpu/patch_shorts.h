// The sums over a patch's pixels in fixed point, for AVX2. A row of the patch is one vector.
#pragma once

#include "cpu/image.h"
#include "cpu/shorts.h"

namespace droid::DROID_ISA {

using namespace patch;

constexpr int kWideSide = kSide + 2, kCentre = kPatchRadius + 1;
// Half a row's pixels must lie within 16 bytes, and offsets must fit 16 bits.
constexpr float kMaxShuffledStretch = 1.8f;

// The source around (x, y) with a rim of one pixel, where the warp is mild.
template <bool kNearBorder>
DROID_INLINE void shuffle_patch(const Image& image, int x, int y, const float* unwarp, Shorts* wide) {
  const auto ramp = [](float slope) {  // in 256ths of a pixel, through zero at the centre
    return times((kColumns - kCentre) << 10, all(nearest(slope * 32 * kPixel)));
  };
  const Shorts along_x = ramp(unwarp[0]) + kPixel / kSubpixels / 2, along_y = ramp(unwarp[2]);
  const Shorts down_x = ramp(unwarp[1]), down_y = ramp(unwarp[3]);
  // For each half of each row: where its bytes begin, and its offsets from there.
  Shorts lefts[2], tops[2], from_left[2], from_top[2];
  int span = 0;
  for (int half = 0; half < 2; ++half) {
    const int first = half * kHalf, last = first + kHalf - 1;
    lefts[half] = (down_x + std::min(along_x[first], along_x[last])) >> 8;
    tops[half] = (down_y + std::min(along_y[first], along_y[last])) >> 8;
    if (kNearBorder) {
      lefts[half] = lefts[half] > int16_t(-x) ? lefts[half] : all(-x);
      const Shorts most = all(image.width - kPitch - x);
      lefts[half] = lefts[half] < most ? lefts[half] : most;
    }
    from_left[half] = down_x - (lefts[half] << 8), from_top[half] = down_y - (tops[half] << 8);
    span = std::max(span, std::abs(along_y[last] - along_y[first]));
  }
  const int rows = (span + 3 * kPixel - 2) / kPixel;
  for (int row = 0; row < kWideSide; ++row) {
    const Shorts at = along_x + halves(from_left[0][row], from_left[1][row]);
    const Across across(at >> 8, at >> 2 & all(kSubpixels - 1));
    Shorts below = along_y + halves(from_top[0][row], from_top[1][row]), sum{};
    for (int k = 0; k < rows; ++k, below -= kPixel) {
      const auto bytes = [&](int half) {
        const int line = y + tops[half][row] + k;
        return image.pixels + (kNearBorder ? std::clamp(line, 0, image.height - 1) : line) * image.width + x +
               lefts[half][row];
      };
      sum += times(across.read(bytes(0), bytes(1)), row_share(below));
    }
    wide[row] = sum;
  }
}

// The same for any warp.
inline void gather_patch(const Image& image, int x, int y, const float* unwarp, Shorts* wide) {
  for (int column = 0; column < kPitch; column += kLanes) {
    Floats across{};
    for (int lane = 0; lane < kLanes; ++lane) across[lane] = float(column + lane - kCentre);
    for (int row = 0; row < kWideSide; ++row) {
      const float down = float(row - kCentre);
      const Floats values = image.sample(unwarp[0] * across + (float(x) + unwarp[1] * down),
                                         unwarp[2] * across + (float(y) + unwarp[3] * down));
      for (int lane = 0; lane < kLanes; ++lane)
        wide[row][column + lane] = int16_t(kLevel * values[lane] + 0.5f);
    }
  }
}

struct Template : Texture {
  // Columns are those of the patch with its rim.
  struct Weights {
    Shorts rows[kSide] = {};
    float unit;  // what makes a sum of weighted values their mean

    explicit Weights(float sigma) {
      const Gaussian<kSide> gaussian(sigma);
      const float peak = gaussian.weights[kSide * kSide / 2];
      for (int k = 0; k < kSide * kSide; ++k) {
        rows[k / kSide][k % kSide + 1] = int16_t(nearest(INT16_MAX * gaussian.weights[k] / peak));
      }
      unit = peak * (INT16_MAX + 1) / INT16_MAX;
    }
  };

  // Each times the window, and not yet centred: that is done on the sums, where it rounds nothing.
  Shorts values[kSide], by_x[kSide], by_y[kSide];
  float mean, mean_x, mean_y, along_x, along_y;

  // `unwarp` is the row-major 2x2 map from target to source offsets. False if there is no texture.
  DROID_INLINE bool build(const Image& image, int x, int y, const float* unwarp, const Weights& weights) {
    Shorts wide[kWideSide + 1];
    const float across = fabsf(unwarp[0]) + fabsf(unwarp[1]), down = fabsf(unwarp[2]) + fabsf(unwarp[3]);
    const int reach_x = int(kHalf * across) + 2, reach_y = int(kHalf * down) + 3;
    if (larger(larger(fabsf(unwarp[0]), fabsf(unwarp[1])), larger(fabsf(unwarp[2]), fabsf(unwarp[3]))) >
            kMaxShuffledStretch ||
        image.width < kPitch || image.width > INT16_MAX) {
      gather_patch(image, x, y, unwarp, wide);
    } else if (x < reach_x || x + reach_x + kPitch > image.width || y < reach_y ||
               y + reach_y >= image.height) {
      shuffle_patch<true>(image, x, y, unwarp, wide);
    } else {
      shuffle_patch<false>(image, x, y, unwarp, wide);
    }

    const int centre = wide[kCentre][kCentre];
    const Shorts ones = all(1);
    Row sums[8] = {};
    Shorts slopes_x[kSide];
    for (int row = 0; row < kSide; ++row) {
      const Row here = (Row)wide[row + 1], swapped = _mm256_permute2x128_si256(here, here, 1);
      const Shorts w = weights.rows[row], t = (Shorts)here - all(centre), gy = wide[row + 2] - wide[row];
      const Shorts gx =
          (Shorts)_mm256_alignr_epi8(swapped, here, 2) - (Shorts)_mm256_alignr_epi8(here, swapped, 14);
      const Shorts wt = values[row] = times(t, w), wx = by_x[row] = times(gx, w),
                   wy = by_y[row] = times(gy, w);
      slopes_x[row] = gx;
      sums[0] = add_products(sums[0], wt, ones), sums[1] = add_products(sums[1], wt, t);
      sums[2] = add_products(sums[2], wx, ones), sums[3] = add_products(sums[3], wy, ones);
      sums[4] = add_products(sums[4], wx, t), sums[5] = add_products(sums[5], wy, t);
    }
    // A gradient is half a difference.
    const float value = weights.unit / kLevel, square = value / kLevel;
    const __m256 m = totals(sums);
    mean = value * m[0], variance = square * m[1] - mean * mean;
    if (!(variance > kMinVariance)) return false;

    Row energies[8] = {};
    for (int row = 0; row < kSide; ++row) {
      const Shorts gy = wide[row + 2] - wide[row];
      energies[0] = add_products(energies[0], by_x[row], slopes_x[row]);
      energies[1] = add_products(energies[1], by_y[row], gy);
      energies[2] = add_products(energies[2], by_x[row], gy);
    }
    const __m256 energy = square / 4 * totals(energies);
    mean_x = value / 2 * m[2], mean_y = value / 2 * m[3];
    along_x = (square / 2 * m[4] - mean * mean_x) / variance;
    along_y = (square / 2 * m[5] - mean * mean_y) / variance;
    xx = larger(energy[0] - mean_x * mean_x - along_x * along_x * variance, 0.0f);
    yy = larger(energy[1] - mean_y * mean_y - along_y * along_y * variance, 0.0f);
    xy = energy[2] - mean_x * mean_y - along_x * along_y * variance;
    return true;
  }

  // The target patch at (x, y): its mean, mean square, and products with the centred values and gradients.
  // Moves x to the nearest position that can be read.
  DROID_INLINE void compare(const Image& image, float& x, float y, const Weights& weights,
                            float* moments) const {
    const int subpixels = nearest(kSubpixels * x), first = (subpixels >> 6) - kCentre;
    x = float(subpixels) / kSubpixels;
    const float floor_y = std::floor(y);
    const int left = std::max(std::min(first, image.width - kPitch), 0), top = int(floor_y) - kPatchRadius;
    const Across across(kColumns + all(first - left), all(subpixels & (kSubpixels - 1)));
    const int down = int((y - floor_y) * (1 << 14));
    const Shorts lower_share = all(down), upper_share = all((1 << 14) - down), ones = all(1);

    const uint8_t* rows = image.pixels + int64_t(top) * image.width + left;
    int pitch = image.width;
    uint8_t padded[(kSide + 1) * kPitch];
    if (top < 0 || top + kSide >= image.height || image.width < kPitch) {
      for (int row = 0; row <= kSide; ++row) {
        const uint8_t* from = image.pixels + std::clamp(top + row, 0, image.height - 1) * image.width + left;
        if (image.width >= kPitch) {
          std::memcpy(padded + row * kPitch, from, kPitch);
        } else {
          for (int k = 0; k < kPitch; ++k) padded[row * kPitch + k] = from[std::min(k, image.width - 1)];
        }
      }
      rows = padded, pitch = kPitch;
    }
    // Moments about a value of the patch's own, which keeps their digits.
    const Shorts offset =
        all(kLevel * rows[kPatchRadius * pitch + std::clamp(first - left + kCentre, 0, kPitch - 1)]);
    Row sums[8] = {};
    Shorts above = across.read(rows, rows);
    DROID_UNROLL
    for (int row = 0; row < kSide; ++row) {
      rows += pitch;
      const Shorts below = across.read(rows, rows);
      const Shorts seen = times(above, upper_share) + times(below, lower_share) - offset;
      const Shorts weighted = times(seen, weights.rows[row]);
      sums[0] = add_products(sums[0], weighted, ones), sums[1] = add_products(sums[1], weighted, seen);
      sums[2] = add_products(sums[2], values[row], seen), sums[3] = add_products(sums[3], by_x[row], seen);
      sums[4] = add_products(sums[4], by_y[row], seen);
      above = below;
    }
    const float value = weights.unit / kLevel, square = value / kLevel;
    const __m256 m = totals(sums);
    moments[0] = value * m[0], moments[1] = square * m[1], moments[2] = square * m[2] - mean * moments[0];
    moments[3] = square / 2 * m[3] - mean_x * moments[0] - along_x * moments[2];
    moments[4] = square / 2 * m[4] - mean_y * moments[0] - along_y * moments[2];
  }
};

}  // namespace droid::DROID_ISA
