// One match's weight and error, and one disparity's prior. droid_slam/kernels/matches.py and smoothness.py
// say what they mean.
#pragma once

#include "math/residual.h"

namespace droid {

constexpr float kTiny = 1e-12f;

DROID_INLINE int nearest_index(float at, int size) {
  return int(rintf(smaller(at > 0 ? at : 0.0f, float(size - 1))));
}

DROID_INLINE float at_cell(const float* map, const float* coords, int height, int width) {
  return map[nearest_index(coords[1], height) * width + nearest_index(coords[0], width)];
}

template <class T>
struct MatchError {
  T squared, weight;

  // From a target less its reprojection, and its information xx, yy, xy.
  DROID_INLINE MatchError(T x, T y, const T* w) : weight(larger(w[0] + w[1], splat<T>(kTiny))) {
    const T error = (w[0] * x * x + w[1] * y * y + 2.0f * w[2] * x * y) / weight;
    squared = error > 0.0f ? smaller(error, splat<T>(1)) : T{};
  }
};

DROID_INLINE float median(float a, float b, float c) { return clamped(c, smaller(a, b), larger(a, b)); }

// A typical disparity is the mean of the lowest of every other row and column.
constexpr int kTypicalStride = 2;
DROID_INLINE int64_t typical_count(int64_t sampled) { return sampled * 9 / 10; }
DROID_INLINE float orderable(float value) { return value == value ? value : INFINITY; }

}  // namespace droid
