// Measuring edges by their patches: one call on the CPU, and a chain of the other kernels on a GPU.
// droid_slam/kernels/measure.py describes the arrays.
#pragma once

#include "cpu/kernels.h"

namespace droid {

// What an edge brings beside its frames' indices. All but the images may be null.
struct PatchEdge {
  ImagePair images;
  const float *source_usable, *target_usable;  // (height, width), both or neither
  const float *start, *guess;                  // (height, width, 2) and (height, width, 4)
};

struct MeasureProblem {
  Scene scene;
  float baseline;
  const float* trust;  // (frames, height, width)
  Edges edges;
  const PatchEdge* views;
  const float* velocities;  // (edges, 2, 6), or null for a global shutter
  float readout_x, readout_y;
  int density, stride;
  float sigma;
  float trusted, found_similarity, found_distance, guess_weight;
  float *targets, *information;
  int32_t* counts;  // (edges, 2): found and tried
};

DROID_FOR_EACH_ISA(void measure_patches(const Context&, const MeasureProblem&);)

}  // namespace droid
