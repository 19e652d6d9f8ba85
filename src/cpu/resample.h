// droid_slam/kernels/resample.py describes the arrays.
#pragma once

#include <cstdint>

#include "runtime/dispatch.h"

namespace droid {

struct ResampleProblem {
  const uint8_t* image;  // (height, width, channels), with 1 or 3 channels
  int height, width, channels;
  const float *x, *y;
  int64_t count;
  uint8_t* picture;  // (count, channels)
};

DROID_FOR_EACH_ISA(void resample(const ResampleProblem&);)

}  // namespace droid
