#include "cpu/resample.h"

#include <stdexcept>

#include "bindings/call.h"

namespace droid {
namespace {

void resample(const Call& call, Array image, Array x, Array y, Array picture) {
  call.require_host();
  ResampleProblem problem;
  problem.image = call.data<uint8_t>(image, "image", {kAny, kAny, kAny});
  const int64_t channels = image.shape(2);
  if (std::min(image.shape(0), image.shape(1)) < 2 || (channels != 1 && channels != 3)) {
    throw std::invalid_argument("An image must have 2x2 pixels at least, and 1 or 3 channels.");
  }
  checked_cells(image.shape(0), image.shape(1));
  problem.height = int(image.shape(0)), problem.width = int(image.shape(1)), problem.channels = int(channels);
  problem.x = call.data<float>(x, "x", {kAny, kAny});
  const int64_t height = x.shape(0), width = x.shape(1);
  problem.y = call.data<float>(y, "y", {height, width});
  problem.count = height * width;
  problem.picture = call.data<uint8_t>(picture, "picture", {height, width, channels});
  const nb::gil_scoped_release unlocked;
  DROID_DISPATCH(resample)(problem);
}

const Bindings bindings([](nb::module_& module) { module.def("resample", resample); });

}  // namespace
}  // namespace droid
