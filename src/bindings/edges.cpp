#include "cpu/edges.h"

#include <nanobind/stl/optional.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <stdexcept>

#include "bindings/call.h"

namespace droid {
namespace {

using Optional = std::optional<Array>;
using EdgeArrays = std::tuple<Array, Array, Optional, Optional, Optional, Optional>;

void measure_patches(const Call& call, Array poses, Array disps, Array intrinsics, float baseline,
                     Array trust, Array ii, Array jj, const std::vector<EdgeArrays>& edges,
                     Optional velocities, float readout_x, float readout_y, float sigma, int stride,
                     float trusted, float found_similarity, float found_distance, float guess_weight,
                     Array targets, Array information, Array counts) {
  call.require_host();
  MeasureProblem p;
  p.scene = call.scene(poses, disps, intrinsics);
  const int64_t height = p.scene.height, width = p.scene.width, count = edges.size();
  p.baseline = baseline, p.readout_x = readout_x, p.readout_y = readout_y, p.sigma = sigma, p.stride = stride;
  p.trusted = trusted, p.found_similarity = found_similarity, p.found_distance = found_distance;
  p.guess_weight = guess_weight;
  p.trust = call.data<float>(trust, "trust", {p.scene.frames, height, width});
  call.data<int64_t>(ii, "ii", {count});
  p.edges = call.edges(ii, jj, p.scene.frames, p.scene.frames);
  if (!count) return;

  call.data<uint8_t>(std::get<0>(edges[0]), "source", {kAny, kAny});
  p.density = checked_density(std::get<0>(edges[0]).shape(1), height, width, sigma, stride);
  const auto floats = [&](const Optional& array, const char* name, Shape shape) {
    return array ? call.data<float>(*array, name, shape) : nullptr;
  };
  std::vector<PatchEdge> views;
  for (const auto& [source, target, source_usable, target_usable, start, guess] : edges) {
    if (source_usable.has_value() != target_usable.has_value()) {
      throw std::invalid_argument("An edge needs the usable cells of both its frames, or of neither.");
    }
    views.push_back({{call.data<uint8_t>(source, "source", {p.density * height, p.density * width}),
                      call.data<uint8_t>(target, "target", {p.density * height, p.density * width})},
                     floats(source_usable, "source_usable", {height, width}),
                     floats(target_usable, "target_usable", {height, width}),
                     floats(start, "start", {height, width, 2}),
                     floats(guess, "guess", {height, width, 4})});
  }
  p.views = views.data();
  p.velocities = floats(velocities, "velocities", {count, 2, 6});
  p.targets = call.data<float>(targets, "targets", {count, height, width, 2});
  p.information = call.data<float>(information, "information", {count, height, width, 3});
  p.counts = call.data<int32_t>(counts, "counts", {count, 2});
  const nb::gil_scoped_release unlocked;
  DROID_DISPATCH(measure_patches)(call, p);
}

const Bindings bindings([](nb::module_& module) {
  using namespace nb::literals;
  module.def("measure_patches", measure_patches, "call"_a, "poses"_a, "disps"_a, "intrinsics"_a, "baseline"_a,
             "trust"_a, "ii"_a, "jj"_a, "edges"_a, "velocities"_a.none(), "readout_x"_a, "readout_y"_a,
             "sigma"_a, "stride"_a, "trusted"_a, "found_similarity"_a, "found_distance"_a, "guess_weight"_a,
             "targets"_a, "information"_a, "counts"_a);
});

}  // namespace
}  // namespace droid
