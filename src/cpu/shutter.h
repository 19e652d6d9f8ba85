// Rolling-shutter skew, which only the CPU has natively. droid_slam/kernels/shutter.py describes the arrays.
#pragma once

#include "device.h"
#include "runtime/dispatch.h"

namespace droid {

struct SkewProblem {
  float* coords;
  const float *velocities, *intrinsics;
  int64_t edges;
  int height, width;
  float readout_x, readout_y;
};

DROID_FOR_EACH_ISA(void add_skew(const SkewProblem&);)

}  // namespace droid
