#include <stdexcept>

#include "bindings/call.h"

namespace droid {
namespace {

void weigh_matches(const Call& call, Array information, Array targets, Array trust, Array ii, Array jj,
                   bool both_ends, float scale) {
  const Maps maps = call.maps(trust, "trust");
  const Edges edges = call.edges(ii, jj, maps.count, maps.count);
  const Matches matches{
      edges, call.data<float>(targets, "targets", {edges.count, maps.height, maps.width, 2}),
      call.data<float>(information, "information", {edges.count, maps.height, maps.width, 3})};
  const nb::gil_scoped_release unlocked;
  call.kernels->weigh_matches(call, matches, maps, both_ends, scale);
}

void match_errors(const Call& call, Array targets, Array information, Array coords, Array in_front,
                  Array squared, Array weight) {
  const Maps maps = call.maps(squared, "squared");
  const int64_t count = maps.count, height = maps.height, width = maps.width;
  const ErrorProblem problem{count * height * width,
                             call.data<float>(targets, "targets", {count, height, width, 2}),
                             call.data<float>(information, "information", {count, height, width, 3}),
                             call.data<float>(coords, "coords", {count, height, width, 2}),
                             call.data<bool>(in_front, "in_front", {count, height, width}),
                             const_cast<float*>(maps.values),
                             call.data<float>(weight, "weight", {count, height, width})};
  const nb::gil_scoped_release unlocked;
  call.kernels->match_errors(call, problem);
}

void typical_disparities(const Call& call, Array disps, Array typical) {
  const Maps maps = call.maps(disps, "disps");
  call.kernels->typical_disparities(call, maps, call.data<float>(typical, "typical", {maps.count}));
}

void median_prior(const Call& call, Array disps, Array trust, Array rows, float strength, Array prior,
                  Array weight) {
  PriorProblem p;
  const Maps maps = p.disps = call.maps(disps, "disps");
  if (std::min(maps.height, maps.width) < 2) throw std::invalid_argument("A median needs 2x2 cells.");
  p.rows = call.indices(rows, "rows", {kAny}, maps.count);
  p.count = rows.shape(0), p.strength = strength;
  p.trust = call.data<float>(trust, "trust", {maps.count, maps.height, maps.width});
  p.prior = call.data<float>(prior, "prior", {p.count, maps.height, maps.width});
  p.weight = call.data<float>(weight, "weight", {p.count, maps.height, maps.width});
  const nb::gil_scoped_release unlocked;
  call.kernels->median_prior(call, p);
}

const Bindings bindings([](nb::module_& module) {
  module.def("weigh_matches", weigh_matches);
  module.def("match_errors", match_errors);
  module.def("typical_disparities", typical_disparities);
  module.def("median_prior", median_prior);
});

}  // namespace
}  // namespace droid
