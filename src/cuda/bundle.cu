// The per-cell stages of bundle adjustment. Source frames go through in batches, which bounds the
// memory for the rows of E; back-substitution computes them again. No sum uses an atomic.
#include "cuda/reduce.cuh"

#ifndef DROID_BATCH_EDGES
#define DROID_BATCH_EDGES 1024
#endif

namespace droid::cuda {
namespace {

// The rows kept per edge: six of E, then its DepthSums.
constexpr int kEdgeFocal = kTwistSize, kEdgeResidual = kTwistSize + 1, kEdgeInformation = kTwistSize + 2;
constexpr int kEdgeRows = kTwistSize + 3;
// The rows kept per source: kFocalRow, kResidualRow, then the inverse of C.
constexpr int kWeightRow = 2, kSourceRows = 3;

struct Batch {
  int first_source, sources, first_edge, edges, most_coupled;
};

// Everything that the kernels share, in device memory.
struct Workspace {
  BundleProblem problem;
  int cells;
  bool motion_only;
  GraphEdge* edges;
  GraphSource* sources;
  int64_t* variable_frames;
  Motion* motions;
  float *edge_sums, *schur, *prior_costs, *pose_twists, *edge_twists;
  float *edge_rows, *source_rows;  // of one batch

  __device__ __forceinline__ float* rows_of_edge(const Batch& batch, int e) const {
    return edge_rows + int64_t(e - batch.first_edge) * kEdgeRows * cells;
  }

  __device__ __forceinline__ float* rows_of_source(const Batch& batch, int s) const {
    return source_rows + int64_t(s - batch.first_source) * kSourceRows * cells;
  }

  __device__ __forceinline__ Residual<float> residual(const Camera& camera, const GraphEdge& edge,
                                                      const Motion& motion, int cell) const {
    const float* target = problem.targets + 2 * (edge.index * cells + cell);
    const float* information = problem.information + 3 * (edge.index * cells + cell);
    const Observation<float> seen{camera,
                                  motion,
                                  camera.ray(cell % problem.width, cell / problem.width),
                                  problem.disps[edge.source * cells + cell],
                                  {{target[0], target[1]}, {information[0], information[1], information[2]}},
                                  problem.robust_scale};
    return {motion, seen};
  }

  __device__ __forceinline__ DepthRow<float> depth_row(const DepthSums<float>& sums, int64_t at) const {
    return {sums, problem.disps[at], problem.damping[at], problem.prior ? problem.prior[at] : 0,
            problem.prior_weights ? problem.prior_weights[at] : problem.prior_weight};
  }
};

// A block per edge.
template <bool kFocal>
__global__ void edge_kernel(Workspace w, Batch batch) {
  __shared__ BlockSums<kEdgeSums> block;
  const int e = batch.first_edge + blockIdx.x;
  const GraphEdge edge = w.edges[e];
  const Camera camera(w.problem.intrinsics);
  const Motion motion = edge_motion(w.problem.poses, edge.source, edge.target, w.problem.baseline);
  const int64_t cells = w.cells;
  float sums[kEdgeSums] = {};
  for (int cell = threadIdx.x; cell < cells; cell += kThreads) {
    const Residual<float> residual = w.residual(camera, edge, motion, cell);
    DepthSums<float> depth;
    float coupling[kTwistSize];
    residual.add_to_depth<kFocal>(depth, coupling);
    residual.add_to_edge<kFocal>(sums);
    float* rows = w.rows_of_edge(batch, e) + cell;
    DROID_UNROLL
    for (int k = 0; k < kTwistSize; ++k) rows[k * cells] = coupling[k];
    rows[kEdgeFocal * cells] = depth.focal;
    rows[kEdgeResidual * cells] = depth.residual;
    rows[kEdgeInformation * cells] = depth.information;
  }
  block.collect(sums);
  if (threadIdx.x < kEdgeSums) w.edge_sums[int64_t(e) * kEdgeSums + threadIdx.x] = block.total(threadIdx.x);
  if (threadIdx.x == 0) w.motions[e] = motion;
}

// A block per source frame.
__global__ void source_kernel(Workspace w, Batch batch) {
  __shared__ BlockSums<1> block;
  const int s = batch.first_source + blockIdx.x;
  const GraphSource source = w.sources[s];
  const int64_t cells = w.cells;
  float prior_cost[1] = {};
  for (int cell = threadIdx.x; cell < cells; cell += kThreads) {
    DepthSums<float> depth;
    for (int e = source.first_edge; e < source.first_edge + source.edges; ++e) {
      const float* rows = w.rows_of_edge(batch, e) + cell;
      depth.focal += rows[kEdgeFocal * cells];
      depth.residual += rows[kEdgeResidual * cells];
      depth.information += rows[kEdgeInformation * cells];
    }
    w.problem.depth_information[s * cells + cell] = depth.information;
    if (w.motion_only) continue;
    const DepthRow<float> row = w.depth_row(depth, source.frame * cells + cell);
    float* rows = w.rows_of_source(batch, s) + cell;
    rows[kFocalRow * cells] = depth.focal;
    rows[kResidualRow * cells] = row.gradient;
    rows[kWeightRow * cells] = row.inverse_diagonal;
    prior_cost[0] += row.prior_cost;
  }
  block.collect(prior_cost);
  if (threadIdx.x == 0) w.prior_costs[s] = block.total(0);
}

// A block per 6x6 block of a source's lower triangle; the sources run along y.
__global__ void schur_kernel(Workspace w, Batch batch) {
  __shared__ BlockSums<kBlockSize> block;
  const int s = batch.first_source + blockIdx.y;
  const GraphSource source = w.sources[s];
  if (blockIdx.x >= triangle(source.coupled + 1, 0)) return;
  int a = 0, b = blockIdx.x;
  while (b > a) b -= ++a;

  const int64_t cells = w.cells;
  const float* own_rows = w.rows_of_source(batch, s);
  const auto load_group = [&](int group, int cell, float (&values)[kTwistSize]) {
    const bool last = group == source.coupled;
    const float* rows = last ? own_rows : w.rows_of_edge(batch, source.first_edge + group);
    DROID_UNROLL
    for (int k = 0; k < kTwistSize; ++k) values[k] = last && k > kResidualRow ? 0 : rows[k * cells + cell];
  };
  float sums[kBlockSize] = {};
  for (int cell = threadIdx.x; cell < cells; cell += kThreads) {
    float left[kTwistSize], right[kTwistSize];
    load_group(a, cell, left);
    load_group(b, cell, right);
    const float weight = own_rows[kWeightRow * cells + cell];
    DROID_UNROLL
    for (int k = 0; k < kBlockSize; ++k) sums[k] += left[k / kTwistSize] * (right[k % kTwistSize] * weight);
  }
  block.collect(sums);
  float* output = w.schur + (source.first_block + blockIdx.x) * kBlockSize;
  if (threadIdx.x < kBlockSize) output[threadIdx.x] = block.total(threadIdx.x);
}

// A thread per cell of a source frame.
template <bool kFocal>
__global__ void back_substitute_kernel(Workspace w, float log_focal, bool last_step) {
  const GraphSource source = w.sources[blockIdx.x];
  const Camera camera(w.problem.intrinsics);
  for (int cell = first_cell(); cell < w.cells; cell += cell_stride()) {
    DepthSums<float> depth;
    for (int64_t e = source.first_edge; e < source.first_edge + source.edges; ++e) {
      const Residual<float> residual = w.residual(camera, w.edges[e], w.motions[e], cell);
      residual.add_to_depth_after<kFocal>(w.edge_twists + e * kTwistSize, log_focal, depth);
    }
    const int64_t at = source.frame * w.cells + cell;
    w.problem.disps[at] = w.depth_row(depth, at).stepped(w.problem.disps[at], last_step);
  }
}

// A thread per free pose, and one more for the focal length.
__global__ void retract_kernel(Workspace w, int64_t poses, float log_focal) {
  const int64_t k = int64_t(blockIdx.x) * kThreads + threadIdx.x;
  if (k < poses) retract(w.problem.poses + w.variable_frames[k] * kPoseSize, w.pose_twists + k * kTwistSize);
  if (k == poses && w.problem.solve_focal) scale_focal(w.problem.intrinsics, log_focal);
}

std::vector<Batch> batches_of(const Graph& graph) {
  std::vector<Batch> batches;
  for (int s = 0; s < int(graph.sources.size()); ++s) {
    const GraphSource& source = graph.sources[s];
    if (batches.empty() || batches.back().edges + source.edges > DROID_BATCH_EDGES) {
      batches.push_back({s, 0, source.first_edge, 0, 0});
    }
    Batch& batch = batches.back();
    ++batch.sources;
    batch.edges += source.edges;
    batch.most_coupled = std::max(batch.most_coupled, source.coupled);
  }
  return batches;
}

template <class T>
struct Reserved {
  T*& array;
  size_t count;
};
template <class T>
Reserved(T*&, size_t) -> Reserved<T>;

// Lays the arrays end to end, so that one copy serves them all. None may need more alignment than the one
// before.
template <class... T>
void reserve(Allocator& allocator, Reserved<T>... parts) {
  char* next = static_cast<char*>(allocator.allocate(((parts.count * sizeof(T)) + ...)));
  ((parts.array = reinterpret_cast<T*>(next), next += parts.count * sizeof(T)), ...);
}

class Stages final : public BundleStages {
 public:
  Stages(const Context& context, const Graph& graph, const BundleProblem& problem, Allocator& allocator)
      : stream_(context), graph_(graph), batches_(batches_of(graph)) {
    w_.problem = problem;
    w_.cells = problem.height * problem.width;
    w_.motion_only = graph.motion_only;
    size_t batch_edges = 0, batch_sources = 0;
    for (const Batch& batch : batches_) {
      batch_edges = std::max<size_t>(batch_edges, batch.edges);
      batch_sources = std::max<size_t>(batch_sources, batch.sources);
    }
    const size_t edges = graph.edges.size(), sources = graph.sources.size(),
                 poses = graph.variable_frames.size();
    reserve(allocator, Reserved{w_.edges, edges}, Reserved{w_.sources, sources},
            Reserved{w_.variable_frames, poses});
    reserve(allocator, Reserved{w_.motions, edges}, Reserved{w_.edge_sums, edges * kEdgeSums},
            Reserved{w_.schur, size_t(graph.schur_blocks) * kBlockSize}, Reserved{w_.prior_costs, sources});
    reserve(allocator, Reserved{w_.pose_twists, poses * kTwistSize},
            Reserved{w_.edge_twists, edges * kTwistSize});
    reserve(allocator, Reserved{w_.edge_rows, batch_edges * kEdgeRows * w_.cells});
    reserve(allocator, Reserved{w_.source_rows, batch_sources * kSourceRows * w_.cells});
    stream_.upload(w_.edges, graph.edges, graph.sources, graph.variable_frames);
  }

  void linearise(BundleSums& sums, bool) override {
    for (const Batch& batch : batches_) {
      stream_.launch(w_.problem.solve_focal ? &edge_kernel<true> : &edge_kernel<false>, batch.edges, 1, w_,
                     batch);
      stream_.launch(source_kernel, batch.sources, 1, w_, batch);
      if (!w_.motion_only)
        stream_.launch(schur_kernel, triangle(batch.most_coupled + 1, 0), batch.sources, w_, batch);
    }
    stream_.download(w_.motions, sums.motions, sums.edges, sums.schur, sums.prior_costs);
  }

  void apply(const CameraStep& step, bool last_step) override {
    stream_.upload(w_.pose_twists, step.pose_twists, step.edge_twists);
    if (!w_.motion_only) {
      stream_.launch(w_.problem.solve_focal ? &back_substitute_kernel<true> : &back_substitute_kernel<false>,
                     graph_.sources.size(), parts_for(w_.cells), w_, step.log_focal, last_step);
    }
    if (!step.solved) return;
    const int64_t poses = graph_.variable_frames.size();
    stream_.launch(retract_kernel, divide_up(poses + 1, kThreads), 1, w_, poses, step.log_focal);
  }

 private:
  const Stream stream_;
  const Graph& graph_;
  const std::vector<Batch> batches_;
  Workspace w_;
};

}  // namespace

std::unique_ptr<BundleStages> bundle_stages(const Context& context, const Graph& graph,
                                            const BundleProblem& problem, Allocator& allocator) {
  return std::make_unique<Stages>(context, graph, problem, allocator);
}

}  // namespace droid::cuda
