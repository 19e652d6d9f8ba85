// Patch refinement, which only the CPU has natively. droid_slam/kernels/refine.py describes the arrays.
#pragma once

#include "device.h"
#include "runtime/dispatch.h"

namespace droid {

struct PatchProblem {
  const uint8_t* images;  // (frames, density * height, density * width)
  int height, width, density;
  Edges edges;
  const float *field, *starts;
  const bool* wanted;
  float sigma;
  int stride;
  float *targets, *information, *similarity;
};

DROID_FOR_EACH_ISA(void align_patches(const Context&, const PatchProblem&);)

}  // namespace droid
