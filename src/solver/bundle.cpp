#include "solver/bundle.h"

#include <numeric>

#include "cpu/kernels.h"

namespace droid {

BundleReport bundle_adjust(const Graph& graph, BundleStages& stages, int steps, PoseDamping damping,
                           bool solve_focal) {
  BundleReport report;
  if (graph.edges.empty()) return report;
  BundleSums sums(graph);
  for (int k = 1; k <= steps; ++k) {
    stages.linearise(sums, k == steps);
    const CameraStep step = DROID_DISPATCH(solve_cameras)(graph, sums, damping, solve_focal);
    stages.apply(step, k == steps);
    report.solved = report.solved && step.solved;
    report.focal_information = step.focal_information;
  }
  report.cost = std::accumulate(sums.prior_costs.begin(), sums.prior_costs.end(), 0.0);
  for (size_t e = 1; e <= graph.edges.size(); ++e) report.cost += sums.edges[e * kEdgeSums - 1];
  return report;
}

}  // namespace droid
