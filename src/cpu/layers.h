// The network's layers, for the CPU alone: cuDNN serves a GPU. droid_slam/kernels/layers.py describes them.
#pragma once

#include "device.h"
#include "runtime/dispatch.h"

namespace droid {

constexpr int kWinogradTile = 4, kWinogradSpan = 6, kWinogradPoints = kWinogradSpan * kWinogradSpan;
constexpr int kNarrowPanel = 8, kWidePanel = 16;

// (count, height, width, channels)
struct LayerMaps {
  float* data;
  int64_t count;
  int height, width, channels;

  int64_t offset(int64_t map, int y, int x) const { return ((map * height + y) * width + x) * channels; }
};

// What follows a layer, in this order.
struct Ending {
  bool relu;
  const float* addend;  // of the output's shape, or null
};

struct ConvolutionLayer {
  LayerMaps input, output;
  // (panels, side * side, inputs, panel), a panel being so many output channels. With 36 in place of
  // side * side = 9, they are Winograd's transformed weights.
  const float* weights;
  const float* bias;
  int side, stride, panel;
  bool winograd;
  Ending ending;
};

DROID_FOR_EACH_ISA(void convolve(const Context&, const ConvolutionLayer&);)
DROID_FOR_EACH_ISA(void instance_norm(const Context&, const LayerMaps&, float epsilon, const Ending&);)

}  // namespace droid
