// The window of a correlation lookup.
#pragma once

#include "math/scalar.h"

namespace droid {

constexpr int kLevels = 4;
constexpr int kRadius = 3;
constexpr int kSamples = 2 * kRadius + 1;  // per side
constexpr int kCells = kSamples + 1;       // per side: the cells that the samples lie between
constexpr int kLevelChannels = kSamples * kSamples;
constexpr int kChannels = kLevels * kLevelChannels;
constexpr float kCorrelationScale = 1.0f / 16;
constexpr float kFarOutside = 1e6f;

struct Window {
  int left, top;
  float fraction_x, fraction_y;

  // `coords` is x, y at level 0. What is not finite lands outside every map.
  DROID_INLINE Window(const float* coords, int level) {
    const float scale = 1.0f / float(1 << level);
    const float x = fabsf(coords[0]) < kFarOutside ? coords[0] * scale : -kFarOutside;
    const float y = fabsf(coords[1]) < kFarOutside ? coords[1] * scale : -kFarOutside;
    const float floor_x = floorf(x), floor_y = floorf(y);
    left = int(floor_x) - kRadius;
    top = int(floor_y) - kRadius;
    fraction_x = x - floor_x;
    fraction_y = y - floor_y;
  }
};

template <class T>
DROID_INLINE T blend(T from, T to, float fraction) {
  return from + (to - from) * fraction;
}

}  // namespace droid
