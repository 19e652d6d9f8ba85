#include "cpu/layers.h"

#include <nanobind/stl/optional.h>

#include <stdexcept>

#include "bindings/call.h"

namespace droid {
namespace {

LayerMaps maps(const Call& call, const Array& array, const char* name,
               Shape shape = {kAny, kAny, kAny, kAny}) {
  call.require_host();
  float* data = call.data<float>(array, name, shape);
  checked_cells(checked_cells(array.shape(1), array.shape(2)), array.shape(3));
  return {data, int64_t(array.shape(0)), int(array.shape(1)), int(array.shape(2)), int(array.shape(3))};
}

Ending ending(const Call& call, const LayerMaps& output, bool relu, const std::optional<Array>& addend) {
  const Shape shape = {output.count, output.height, output.width, output.channels};
  return {relu, addend ? call.data<float>(*addend, "addend", shape) : nullptr};
}

void convolve(const Call& call, Array input, Array weights, Array bias, int side, int stride, bool relu,
              std::optional<Array> addend, Array output) {
  ConvolutionLayer layer;
  const LayerMaps in = layer.input = maps(call, input, "input");
  layer.weights = call.data<float>(weights, "weights", {kAny, kAny, in.channels, kAny});
  const int64_t taps = weights.shape(1), panel = weights.shape(3), outputs = weights.shape(0) * panel;
  layer.winograd = taps == kWinogradPoints && side == 3 && stride == 1 && in.channels % kNarrowPanel == 0;
  if (side < 1 || side % 2 == 0 || stride < 1 || !(layer.winograd || taps == int64_t(side) * side) ||
      (panel != kNarrowPanel && panel != kWidePanel)) {
    throw std::invalid_argument("The weights are not packed for this convolution.");
  }
  layer.bias = call.data<float>(bias, "bias", {outputs});
  layer.side = side, layer.stride = stride, layer.panel = int(panel);
  layer.output = maps(call, output, "output",
                      {in.count, divide_up(in.height, stride), divide_up(in.width, stride), outputs});
  layer.ending = ending(call, layer.output, relu, addend);
  const nb::gil_scoped_release unlocked;
  DROID_DISPATCH(convolve)(call, layer);
}

void instance_norm(const Call& call, Array values, float epsilon, bool relu, std::optional<Array> addend) {
  const LayerMaps all = maps(call, values, "values");
  if (all.channels % kNarrowPanel || all.width == 0) {
    throw std::invalid_argument("Instance norm needs some cells, and a multiple of 8 channels.");
  }
  const Ending end = ending(call, all, relu, addend);
  const nb::gil_scoped_release unlocked;
  DROID_DISPATCH(instance_norm)(call, all, epsilon, end);
}

const Bindings bindings([](nb::module_& module) {
  using nb::arg;
  module.def("convolve", convolve, arg(), arg(), arg(), arg(), arg(), arg(), arg(), arg().none(), arg());
  module.def("instance_norm", instance_norm, arg(), arg(), arg(), arg(), arg().none());
});

}  // namespace
}  // namespace droid
