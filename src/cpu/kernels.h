#pragma once

#include "device.h"
#include "runtime/dispatch.h"

namespace droid {

struct ImagePair {
  const uint8_t *source, *target;
};

DROID_FOR_EACH_ISA(DROID_DECLARE_KERNELS)
// `align_patches` on each edge's own images, in place of the problem's.
DROID_FOR_EACH_ISA(void align_patches_between(const Context&, const PatchProblem&, const ImagePair*);)
DROID_FOR_EACH_ISA(CameraStep solve_cameras(const Graph&, const BundleSums&, PoseDamping, bool solve_focal);)

}  // namespace droid
