#include "bindings/call.h"

namespace droid {
namespace {

void skew(const Call& call, Array coords, Array velocities, Array intrinsics, float readout_x,
          float readout_y) {
  SkewProblem problem;
  problem.coords = call.data<float>(coords, "coords", {kAny, kAny, kAny, 2});
  checked_cells(coords.shape(1), coords.shape(2));
  problem.edges = coords.shape(0), problem.height = int(coords.shape(1)),
  problem.width = int(coords.shape(2));
  problem.velocities = call.data<float>(velocities, "velocities", {problem.edges, 2, 6});
  problem.intrinsics = call.data<float>(intrinsics, "intrinsics", {4});
  problem.readout_x = readout_x, problem.readout_y = readout_y;
  const nb::gil_scoped_release unlocked;
  call.kernels->add_skew(call, problem);
}

const Bindings bindings([](nb::module_& module) { module.def("add_skew", skew); });

}  // namespace
}  // namespace droid
