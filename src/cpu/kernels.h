#pragma once

#include "device.h"
#include "runtime/dispatch.h"

namespace droid {

DROID_FOR_EACH_ISA(DROID_DECLARE_KERNELS)
DROID_FOR_EACH_ISA(CameraStep solve_cameras(const Graph&, const BundleSums&, PoseDamping, bool solve_focal);)

}  // namespace droid
