#include <nanobind/stl/optional.h>

#include <stdexcept>
#include <vector>

#include "bindings/call.h"

namespace droid {
namespace {

// Takes scratch memory from PyTorch, whose allocator caches it and knows the stream.
struct TensorAllocator final : Allocator {
  const Call& call;
  nb::callable empty;
  std::vector<Array> held;

  TensorAllocator(const Call& call_, nb::callable empty_) : call(call_), empty(std::move(empty_)) {}

  void* allocate(size_t bytes) override {
    held.push_back(nb::cast<Array>(empty(bytes)));
    return call.data<uint8_t>(held.back(), "scratch", {int64_t(bytes)});
  }
};

Graph bundle_graph(const Call& call, Array ii, Array jj, Array free, bool motion_only) {
  const bool* free_data = call.data<bool>(free, "free", {kAny});
  const Edges edges = call.edges(ii, jj, free.shape(0), free.shape(0));
  const nb::gil_scoped_release unlocked;
  return Graph(edges.sources, edges.targets, edges.count, free_data, motion_only);
}

nb::tuple adjust(const Call& call, const Graph& graph, Array poses, Array disps, Array intrinsics,
                 Array targets, Array information, Array damping, std::optional<Array> prior,
                 std::optional<Array> prior_weights, float prior_weight, int steps, float baseline,
                 double constant_damping, double relative_damping, float robust_scale, bool solve_focal,
                 Array depth_information, nb::callable empty) {
  const Scene scene = call.scene(poses, disps, intrinsics);
  if (graph.frames_needed > scene.frames) {
    throw std::invalid_argument("The graph names a frame that poses and disps do not have.");
  }
  const int64_t edges = graph.edges.size(), sources = graph.sources.size();
  const int height = scene.height, width = scene.width;
  const Shape maps = {scene.frames, height, width};
  const BundleProblem problem{
      const_cast<float*>(scene.poses),
      const_cast<float*>(scene.disps),
      const_cast<float*>(scene.intrinsics),
      height,
      width,
      call.data<float>(targets, "targets", {edges, height, width, 2}),
      call.data<float>(information, "information", {edges, height, width, 3}),
      call.data<float>(damping, "damping", maps),
      prior ? call.data<float>(*prior, "prior_disps", maps) : nullptr,
      prior_weights ? call.data<float>(*prior_weights, "prior_weight", maps) : nullptr,
      prior_weight,
      baseline,
      robust_scale,
      solve_focal,
      call.data<float>(depth_information, "depth_information", {sources, height, width})};

  TensorAllocator allocator(call, std::move(empty));
  const auto stages = call.kernels->bundle_stages(call, graph, problem, allocator);
  BundleReport report;
  {
    const nb::gil_scoped_release unlocked;
    report = bundle_adjust(graph, *stages, steps, {constant_damping, relative_damping}, solve_focal);
  }
  return nb::make_tuple(report.solved, report.cost, report.focal_information);
}

const Bindings bindings([](nb::module_& module) {
  using namespace nb::literals;
  nb::class_<Graph>(module, "Graph")
      .def_ro("motion_only", &Graph::motion_only)
      .def_prop_ro("source_count", [](const Graph& g) { return g.sources.size(); });
  module.def("bundle_graph", bundle_graph);
  module.def("bundle_adjust", adjust, "call"_a, "graph"_a, "poses"_a, "disps"_a, "intrinsics"_a, "targets"_a,
             "information"_a, "damping"_a, "prior"_a.none(), "prior_weights"_a.none(), "prior_weight"_a,
             "steps"_a, "baseline"_a, "constant_damping"_a, "relative_damping"_a, "robust_scale"_a,
             "solve_focal"_a, "depth_information"_a, "empty"_a);
});

}  // namespace
}  // namespace droid
