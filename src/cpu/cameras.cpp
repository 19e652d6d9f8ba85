// The reduced camera system: assembled from any device's sums, and solved in float64.
#include "cpu/cholesky.h"
#include "cpu/kernels.h"

namespace droid::DROID_ISA {
namespace {

constexpr double kMaxLogFocalStep = 0.25;

// What a twist of the source pose does to the edge's relative pose: minus its adjoint.
Block by_source(const Motion& motion) {
  Block result;
  const Vector3<float> axes[] = {motion.x, motion.y, motion.z};
  for (int column = 0; column < 3; ++column) {
    const Vector3<float> axis = axes[column], moment = cross(motion.translation, axis);
    const float axis_rows[] = {axis.x, axis.y, axis.z}, moment_rows[] = {moment.x, moment.y, moment.z};
    for (int row = 0; row < 3; ++row) {
      result[row][column] = result[row + 3][column + 3] = -axis_rows[row];
      result[row][column + 3] = -moment_rows[row];
    }
  }
  return result;
}

DROID_INLINE Six load_six(const float* values, double scale = 1) {
  Six result;
  for (int k = 0; k < kTwistSize; ++k) result[k] = scale * values[k];
  return result;
}

// One row of blocks of the reduced system, still in an edge's relative twist.
struct EdgeRow {
  Block by_source;    // see above
  Block with_source;  // the sum over this row of block * by_source
  Six gradient, with_focal;
};

// The poses' matrix, bordered by one row and column for the log focal length.
class CameraSystem {
 public:
  CameraSystem(const Graph& graph, const BundleSums& sums)
      : graph_(graph),
        sums_(sums),
        matrix_(graph.factor),
        gradient_(graph.variable_frames.size()),
        with_focal_(gradient_.size()) {
    for (const GraphSource& source : graph.sources) add_source(source);
  }

  CameraStep solve(PoseDamping damping, bool solve_focal) {
    CameraStep step{std::vector<float>(gradient_.size() * kTwistSize),
                    std::vector<float>(graph_.edges.size() * kTwistSize)};
    for (int pose = 0; pose < int(gradient_.size()); ++pose) {
      Block& block = matrix_.diagonal(pose);
      for (int k = 0; k < kTwistSize; ++k) block[k][k] += damping.constant + damping.relative * block[k][k];
    }
    if (!matrix_.factorise()) return step;
    matrix_.solve_forward(gradient_);

    double log_focal = 0, information = 0;
    if (solve_focal) {
      matrix_.solve_forward(with_focal_);
      double gradient = focal_gradient_;
      information = focal_diagonal_;
      for (size_t pose = 0; pose < gradient_.size(); ++pose) {
        information -= with_focal_[pose].dot(with_focal_[pose]);
        gradient -= with_focal_[pose].dot(gradient_[pose]);
      }
      const double pivot = information + damping.constant + damping.relative * focal_diagonal_;
      if (!(pivot > 0) || !std::isfinite(gradient)) return step;
      log_focal = std::clamp(gradient / pivot, -kMaxLogFocalStep, kMaxLogFocalStep);
      for (size_t pose = 0; pose < gradient_.size(); ++pose)
        gradient_[pose].add(with_focal_[pose], -log_focal);
    }
    matrix_.solve_backward(gradient_);
    for (const Six& twist : gradient_) {
      if (!std::isfinite(float(twist.dot(twist)))) return step;
    }

    write_twists(gradient_, step);
    step.log_focal = float(log_focal);
    step.focal_information = std::max(information, 0.0);
    step.solved = true;
    return step;
  }

 private:
  void add_source(const GraphSource& source) {
    const GraphEdge* edges = &graph_.edges[source.first_edge];
    const auto schur = [&](int a, int b) {
      return &sums_.schur[(source.first_block + triangle(a, b)) * kBlockSize];
    };
    const auto negated = [](const float* values) {
      Block block;
      for (int k = 0; k < kTwistSize; ++k) block[k] = load_six(values + k * kTwistSize, -1);
      return block;
    };
    const int last = source.coupled, own_variable = edges[0].source_variable;
    if (!graph_.motion_only) {
      focal_diagonal_ -= schur(last, last)[kFocalRow * kTwistSize + kFocalRow];
      focal_gradient_ -= schur(last, last)[kResidualRow * kTwistSize + kFocalRow];
    }

    rows_.clear();
    for (int a = 0; a < source.edges; ++a) {
      const float* own = &sums_.edges[size_t(source.first_edge + a) * kEdgeSums];
      focal_diagonal_ += own[triangle(kFocalColumn, kFocalColumn)];
      focal_gradient_ += own[triangle(kResidualColumn, kFocalColumn)];
      if (!edges[a].moves_a_pose()) continue;

      EdgeRow& row = rows_.emplace_back();
      row.by_source = by_source(sums_.motions[source.first_edge + a]);
      row.gradient = load_six(own + triangle(kResidualColumn, 0));
      row.with_focal = load_six(own + triangle(kFocalColumn, 0));
      Block diagonal;
      for (int r = 0; r < kTwistSize; ++r) {
        for (int c = 0; c <= r; ++c) diagonal[r][c] = diagonal[c][r] = own[triangle(r, c)];
      }
      if (a < source.coupled) {
        diagonal.add(negated(schur(a, a)));
        row.gradient.add(load_six(schur(last, a) + kResidualRow * kTwistSize), -1);
        row.with_focal.add(load_six(schur(last, a) + kFocalRow * kTwistSize), -1);
      }
      const int variable = edges[a].target_variable;
      if (variable != kFixed) matrix_.diagonal(variable).add(diagonal);
      if (own_variable != kFixed) row.with_source.add_product<false>(diagonal, row.by_source);

      for (int b = 0; b < a && a < source.coupled; ++b) {
        const Block block = negated(schur(a, b));
        const int other = edges[b].target_variable;
        if (variable != kFixed && other != kFixed) matrix_.add_pair(variable, other, block);
        if (own_variable == kFixed) continue;
        row.with_source.add_product<false>(block, rows_[b].by_source);
        rows_[b].with_source.add_product<true>(block, row.by_source);
      }
    }
    for (size_t a = 0; a < rows_.size(); ++a) add_row(edges[a], rows_[a]);
  }

  void add_row(const GraphEdge& edge, const EdgeRow& row) {
    const int source = edge.source_variable, target = edge.target_variable;
    if (target != kFixed) {
      gradient_[target].add(row.gradient);
      with_focal_[target].add(row.with_focal);
    }
    if (source == kFixed) return;
    gradient_[source].add(row.by_source.transposed_times(row.gradient));
    with_focal_[source].add(row.by_source.transposed_times(row.with_focal));
    matrix_.diagonal(source).add_product<true>(row.by_source, row.with_source);
    if (target != kFixed) matrix_.add_pair(target, source, row.with_source);
  }

  void write_twists(const std::vector<Six>& twists, CameraStep& step) const {
    const auto write = [](const Six& twist, float* to) {
      for (int k = 0; k < kTwistSize; ++k) to[k] = float(twist[k]);
    };
    for (size_t pose = 0; pose < twists.size(); ++pose)
      write(twists[pose], &step.pose_twists[pose * kTwistSize]);
    for (size_t e = 0; e < graph_.edges.size(); ++e) {
      const GraphEdge& edge = graph_.edges[e];
      Six twist;
      if (edge.source_variable != kFixed)
        twist = by_source(sums_.motions[e]).times(twists[edge.source_variable]);
      if (edge.target_variable != kFixed) twist.add(twists[edge.target_variable]);
      write(twist, &step.edge_twists[e * kTwistSize]);
    }
  }

  const Graph& graph_;
  const BundleSums& sums_;
  BlockCholesky matrix_;
  std::vector<Six> gradient_, with_focal_;
  double focal_diagonal_ = 0, focal_gradient_ = 0;
  std::vector<EdgeRow> rows_;
};

}  // namespace

CameraStep solve_cameras(const Graph& graph, const BundleSums& sums, PoseDamping damping, bool solve_focal) {
  return CameraSystem(graph, sums).solve(damping, solve_focal);
}

}  // namespace droid::DROID_ISA
