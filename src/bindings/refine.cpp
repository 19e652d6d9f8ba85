#include "bindings/call.h"

namespace droid {
namespace {

void align(const Call& call, Array images, Array ii, Array jj, Array field, Array starts, Array wanted,
           float sigma, int stride, Array targets, Array information, Array similarity) {
  PatchProblem problem;
  problem.images = call.data<uint8_t>(images, "images", {kAny, kAny, kAny});
  problem.frames = images.shape(0);
  problem.edges = call.edges(ii, jj, problem.frames, problem.frames);
  const int64_t edges = problem.edges.count;
  problem.field = call.data<float>(field, "field", {edges, kAny, kAny, 2});
  const int64_t height = field.shape(1), width = field.shape(2);
  const int density = checked_density(images.shape(2), height, width, sigma, stride);
  call.data<uint8_t>(images, "images", {kAny, density * height, density * width});
  problem.height = int(height), problem.width = int(width), problem.density = density;
  problem.starts = call.data<float>(starts, "starts", {edges, height, width, 2});
  problem.wanted = call.data<bool>(wanted, "wanted", {edges, height, width});
  problem.sigma = sigma, problem.stride = stride;
  problem.targets = call.data<float>(targets, "targets", {edges, height, width, 2});
  problem.information = call.data<float>(information, "information", {edges, height, width, 3});
  problem.similarity = call.data<float>(similarity, "similarity", {edges, height, width});
  const nb::gil_scoped_release unlocked;
  call.kernels->align_patches(call, problem);
}

const Bindings bindings([](nb::module_& module) { module.def("align_patches", align); });

}  // namespace
}  // namespace droid
