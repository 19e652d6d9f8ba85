// Local planes through disparities, for the CPU alone. droid_slam/kernels/planes.py describes the arrays.
#pragma once

#include "device.h"
#include "runtime/dispatch.h"

namespace droid {

constexpr int kPowers = 3, kReaches = 2;

struct PlaneProblem {
  Maps disps;
  const float* weights;
  const float *down, *across;  // (kPowers, kReaches, fits, cells)
  int fits_down, fits_across;
  float slope_damping, max_extrapolation;
  float* fits;  // (2, frames, fits_down, fits_across): the plane's disparity, and the variance about it
};

DROID_FOR_EACH_ISA(void fit_planes(const Context&, const PlaneProblem&);)

}  // namespace droid
