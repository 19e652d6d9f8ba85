// The source patch is warped once into the target's shape. Then only a shift is left to find, so that
// every step reads whole rows of the target with the same bilinear weights.
#include <limits>

#include "cpu/bytes.h"
#include "cpu/kernels.h"
#include "math/patch.h"
#include "runtime/parallel.h"

namespace droid::DROID_ISA {
namespace {

using namespace patch;

constexpr int kPitch = 16, kSize = kSide * kPitch;
constexpr int kRowsPerTask = 8;

struct Image : Picture {
  // Bilinear, repeating the border.
  DROID_INLINE Floats sample(Floats x, Floats y) const {
    const auto split = [](Floats at, int size, Floats& fraction) {
      at = at > 0.0f ? at : 0.0f;
      at = at < float(size - 1) ? at : float(size - 1);
      Ints whole = __builtin_convertvector(at, Ints);
      whole = whole < size - 2 ? whole : size - 2;
      fraction = at - to_floats(whole);
      return whole;
    };
    Floats across, down;
    const Ints offsets = split(y, height, down) * width + split(x, width, across);
    // The lower pair is the end of its word, so that no read passes the end of the image.
    const Ints upper = gather_words(pixels, offsets), lower = gather_words(pixels + width - 2, offsets) >> 16;
    const auto blend = [&](Ints pair) {
      const Floats left = to_floats(pair & 255);
      return left + across * (to_floats(pair >> 8 & 255) - left);
    };
    const Floats top = blend(upper);
    return top + down * (blend(lower) - top);
  }
};

struct Template : Texture {
  float values[kSize], by_x[kSize], by_y[kSize];  // each times the window
  float mean;

  // `unwarp` is the row-major 2x2 map from target to source offsets. False if there is no texture.
  bool build(const Image& image, float x, float y, const float* unwarp, const float* window) {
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
  void compare(const Image& image, float x, float y, const float* window, float* moments) const {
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

  // Lucas-Kanade from (x, y), which it moves. Returns the normalised correlation.
  float align(const Image& image, float& x, float& y, const float* window) const {
    float similarity = 0, moments[5];
    for (int iteration = 0; iteration < kIterations; ++iteration) {
      compare(image, x, y, window, moments);
      if (step(moments, x, y, similarity)) break;
    }
    return similarity;
  }
};

void align_cell(const PatchProblem& p, const Image& source, const Image& target, int64_t cell, int u, int v,
                const float* window) {
  p.targets[2 * cell] = p.starts[2 * cell], p.targets[2 * cell + 1] = p.starts[2 * cell + 1];
  std::fill_n(p.information + 3 * cell, 3, 0.0f);
  p.similarity[cell] = std::numeric_limits<float>::quiet_NaN();
  if (!p.wanted[cell] || u % p.stride != p.stride / 2 || v % p.stride != p.stride / 2) return;
  const float density = float(p.density);
  float x = density * p.starts[2 * cell], y = density * p.starts[2 * cell + 1];
  if (!source.holds(density * u, density * v) || !target.holds(x, y)) return;

  float unwarp[4];
  if (!find_unwarp(p.field + 2 * cell, u, v, p.height, p.width, unwarp)) return;

  Template patch;
  if (!patch.build(source, density * u, density * v, unwarp, window)) return;
  p.similarity[cell] = patch.align(target, x, y, window);
  p.targets[2 * cell] = x / density, p.targets[2 * cell + 1] = y / density;
  if (target.holds(x, y)) patch.write_information(p.similarity[cell], p.density, p.information + 3 * cell);
}

}  // namespace

void align_patches(const Context& context, const PatchProblem& p) {
  const Gaussian<kPitch> gaussian(p.sigma);
  const float* window = gaussian.weights;
  const int height = p.density * p.height, width = p.density * p.width;
  const auto image = [&](int64_t frame) { return Image{{p.images + frame * height * width, height, width}}; };
  const int64_t bands = divide_up(p.height, kRowsPerTask);
  // A patch costs about as much as sixteen cells of the other kernels.
  const int64_t work = 16 * p.edges.count * p.height * p.width / (p.stride * p.stride);
  parallel_for(p.edges.count * bands, threads_worth_waking(context.threads, work), [&](int64_t task) {
    const int64_t edge = task / bands;
    const Image source = image(p.edges.sources[edge]), target = image(p.edges.targets[edge]);
    const int first = int(task % bands) * kRowsPerTask;
    for (int v = first; v < std::min(first + kRowsPerTask, p.height); ++v) {
      for (int u = 0; u < p.width; ++u)
        align_cell(p, source, target, (edge * p.height + v) * p.width + u, u, v, window);
    }
  });
}

}  // namespace droid::DROID_ISA
