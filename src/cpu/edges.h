// Steps of tracking that are a chain of small tensor operations on a GPU, and one call on the CPU.
// droid_slam/kernels/measure.py, matches.py and smoothness.py describe the arrays.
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

struct Matches {
  Edges edges;
  int height, width;
  const float* targets;  // (edges, height, width, 2)
  float* information;    // (edges, height, width, 3)
};

struct Maps {
  const float* values;  // (frames, height, width)
  int height, width;
};

DROID_FOR_EACH_ISA(void measure_patches(const Context&, const MeasureProblem&);)
DROID_FOR_EACH_ISA(void weigh_matches(const Matches&, const float* trust, bool both_ends, float scale);)
DROID_FOR_EACH_ISA(void match_errors(int64_t cells, const float* targets, const float* information,
                                     const float* coords, const bool* in_front, float* squared,
                                     float* weight);)
DROID_FOR_EACH_ISA(void typical_disparities(const Maps&, int64_t count, float* typical);)
DROID_FOR_EACH_ISA(void median_prior(const Maps& disps, const float* trust, const int64_t* rows,
                                     int64_t count, float strength, float* prior, float* weight);)

}  // namespace droid
