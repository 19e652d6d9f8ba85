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

Maps maps_of(const Call& call, const Array& maps, const char* name) {
  call.require_host();
  const float* values = call.data<float>(maps, name, {kAny, kAny, kAny});
  if (!checked_cells(maps.shape(1), maps.shape(2))) throw std::invalid_argument("A map must have cells.");
  return {values, int(maps.shape(1)), int(maps.shape(2))};
}

void weigh_matches(const Call& call, Array information, Array targets, Array trust, Array ii, Array jj,
                   bool both_ends, float scale) {
  const Maps maps = maps_of(call, trust, "trust");
  const Edges edges = call.edges(ii, jj, trust.shape(0), trust.shape(0));
  const Matches matches{
      edges, maps.height, maps.width,
      call.data<float>(targets, "targets", {edges.count, maps.height, maps.width, 2}),
      call.data<float>(information, "information", {edges.count, maps.height, maps.width, 3})};
  const nb::gil_scoped_release unlocked;
  DROID_DISPATCH(weigh_matches)(matches, maps.values, both_ends, scale);
}

void match_errors(const Call& call, Array targets, Array information, Array coords, Array in_front,
                  Array squared, Array weight) {
  const Maps maps = maps_of(call, squared, "squared");
  const int64_t count = squared.shape(0), height = maps.height, width = maps.width;
  const float* seen = call.data<float>(targets, "targets", {count, height, width, 2});
  const float* weights = call.data<float>(information, "information", {count, height, width, 3});
  const float* expected = call.data<float>(coords, "coords", {count, height, width, 2});
  const bool* visible = call.data<bool>(in_front, "in_front", {count, height, width});
  float* traces = call.data<float>(weight, "weight", {count, height, width});
  const nb::gil_scoped_release unlocked;
  DROID_DISPATCH(match_errors)
  (count * height * width, seen, weights, expected, visible, const_cast<float*>(maps.values), traces);
}

void typical_disparities(const Call& call, Array disps, Array typical) {
  const Maps maps = maps_of(call, disps, "disps");
  const int64_t count = disps.shape(0);
  DROID_DISPATCH(typical_disparities)(maps, count, call.data<float>(typical, "typical", {count}));
}

void median_prior(const Call& call, Array disps, Array trust, Array rows, float strength, Array prior,
                  Array weight) {
  const Maps maps = maps_of(call, disps, "disps");
  if (std::min(maps.height, maps.width) < 2) throw std::invalid_argument("A median needs 2x2 cells.");
  const int64_t frames = disps.shape(0);
  const int64_t* chosen = call.indices(rows, "rows", {kAny}, frames);
  const int64_t count = rows.shape(0);
  const float* shares = call.data<float>(trust, "trust", {frames, maps.height, maps.width});
  float* medians = call.data<float>(prior, "prior", {count, maps.height, maps.width});
  float* weights = call.data<float>(weight, "weight", {count, maps.height, maps.width});
  const nb::gil_scoped_release unlocked;
  DROID_DISPATCH(median_prior)(maps, shares, chosen, count, strength, medians, weights);
}

const Bindings bindings([](nb::module_& module) {
  using namespace nb::literals;
  module.def("measure_patches", measure_patches, "call"_a, "poses"_a, "disps"_a, "intrinsics"_a, "baseline"_a,
             "trust"_a, "ii"_a, "jj"_a, "edges"_a, "velocities"_a.none(), "readout_x"_a, "readout_y"_a,
             "sigma"_a, "stride"_a, "trusted"_a, "found_similarity"_a, "found_distance"_a, "guess_weight"_a,
             "targets"_a, "information"_a, "counts"_a);
  module.def("weigh_matches", weigh_matches);
  module.def("match_errors", match_errors);
  module.def("typical_disparities", typical_disparities);
  module.def("median_prior", median_prior);
});

}  // namespace
}  // namespace droid
