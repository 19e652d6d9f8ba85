#include "cpu/planes.h"

#include "bindings/call.h"

namespace droid {
namespace {

void fit_planes(const Call& call, Array disps, Array weights, Array down, Array across, float slope_damping,
                float max_extrapolation, Array fits) {
  call.require_host();
  PlaneProblem p;
  const Maps maps = p.disps = call.maps(disps, "disps");
  p.weights = call.data<float>(weights, "weights", {maps.count, maps.height, maps.width});
  p.down = call.data<float>(down, "down", {kPowers, kReaches, kAny, maps.height});
  p.across = call.data<float>(across, "across", {kPowers, kReaches, kAny, maps.width});
  checked_cells(down.shape(2), across.shape(2));
  p.fits_down = int(down.shape(2)), p.fits_across = int(across.shape(2));
  p.slope_damping = slope_damping, p.max_extrapolation = max_extrapolation;
  p.fits = call.data<float>(fits, "fits", {2, maps.count, p.fits_down, p.fits_across});
  const nb::gil_scoped_release unlocked;
  DROID_DISPATCH(fit_planes)(call, p);
}

const Bindings bindings([](nb::module_& module) { module.def("fit_planes", fit_planes); });

}  // namespace
}  // namespace droid
