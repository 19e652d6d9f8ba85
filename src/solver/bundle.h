// Dense bundle adjustment: a device sums over the cells, and the host solves for the cameras.
//
// The sums are taken in each edge's own relative twist. That halves the work per cell, and leaves the
// change to absolute poses to the host, in float64.
#pragma once

#include <vector>

#include "math/residual.h"
#include "solver/graph.h"

namespace droid {

struct BundleProblem {
  float* poses;       // (N, 7), world to camera
  float* disps;       // (N, height, width)
  float* intrinsics;  // (4,)
  int height, width;
  const float* targets;        // (E, height, width, 2)
  const float* information;    // (E, height, width, 3)
  const float* damping;        // (N, height, width)
  const float* prior;          // (N, height, width), or null
  const float* prior_weights;  // (N, height, width), or null for `prior_weight` everywhere
  float prior_weight;
  float baseline;
  float robust_scale;
  bool solve_focal;
  float* depth_information;  // (sources, height, width)
};

struct PoseDamping {
  double constant, relative;
};

constexpr int kBlockSize = kTwistSize * kTwistSize;
// A source's last group of Schur rows belongs to no edge. It holds these two, then zeros.
constexpr int kFocalRow = 0, kResidualRow = 1;

// On the host, in the order of the graph's edges and sources.
struct BundleSums {
  explicit BundleSums(const Graph& graph)
      : motions(graph.edges.size()),
        edges(graph.edges.size() * kEdgeSums),
        schur(graph.schur_blocks * kBlockSize),
        prior_costs(graph.sources.size()) {}

  std::vector<Motion> motions;
  std::vector<float> edges;
  // Per source, the lower triangle of 6x6 blocks of E C^-1 E', with a group of rows per coupled edge.
  std::vector<float> schur;
  std::vector<float> prior_costs;
};

struct CameraStep {
  std::vector<float> pose_twists;  // per variable
  std::vector<float> edge_twists;  // what those do to each edge's relative pose
  float log_focal = 0;
  double focal_information = 0;
  bool solved = false;  // if not, the step is zero
};

struct BundleStages {
  virtual ~BundleStages() = default;
  // Without `with_cost`, the edges' costs may be left out.
  virtual void linearise(BundleSums& sums, bool with_cost) = 0;
  // Back-substitutes for the disparities, then moves the cameras.
  virtual void apply(const CameraStep& step, bool last_step) = 0;
};

struct BundleReport {
  bool solved = true;
  double cost = 0, focal_information = 0;
};

BundleReport bundle_adjust(const Graph& graph, BundleStages& stages, int steps, PoseDamping damping,
                           bool solve_focal);

DROID_INLINE void scale_focal(float* intrinsics, float log_focal) {
  intrinsics[0] *= expf(log_focal);
  intrinsics[1] *= expf(log_focal);
}

}  // namespace droid
