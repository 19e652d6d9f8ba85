// The per-cell stages of bundle adjustment. A task is one source frame, taken in chunks of cells that
// fit the cache. No Jacobian outlives its chunk: back-substitution computes them again.
#include "cpu/kernels.h"
#include "cpu/rays.h"
#include "runtime/parallel.h"

namespace droid::DROID_ISA {
namespace {

constexpr int kMaxChunkVectors = 640 / kLanes;

struct Chunk {
  int first_cell, vectors;
};

// Adds two rows of a Schur block.
DROID_INLINE void add_products(const Floats* rows, const Floats (*panel)[kTwistSize], int vectors,
                               float* block) {
  constexpr int kCount = 2 * kTwistSize;
  Floats products[kCount] = {};
  for (int v = 0; v < vectors; ++v) {
    const Floats upper = rows[v], lower = rows[vectors + v];
    DROID_UNROLL
    for (int k = 0; k < kTwistSize; ++k) {
      Floats column = panel[v][k];
#ifdef __AVX2__
      asm("" : "+v"(column));  // load it once, not once per product
#endif
      products[k] += upper * column;
      products[kTwistSize + k] += lower * column;
    }
  }
  float sums[kCount];
  sum_each<kCount>(products, sums);
  for (int k = 0; k < kCount; ++k) block[k] += sums[k];
}

// blocks += rows * diag(weights) * rows'. Of the last group of six rows, only two are not zero.
void add_schur_blocks(const Floats* rows, const Floats* weights, int groups, int vectors, float* blocks) {
  Floats panel[kMaxChunkVectors][kTwistSize];
  for (int b = 0; b < groups; ++b) {
    for (int k = 0; k < kTwistSize; ++k) {
      for (int v = 0; v < vectors; ++v) panel[v][k] = rows[(b * kTwistSize + k) * vectors + v] * weights[v];
    }
    for (int a = b; a < groups; ++a) {
      for (int row = 0; row < (a + 1 < groups ? kTwistSize : 2); row += 2) {
        add_products(rows + (a * kTwistSize + row) * vectors, panel, vectors,
                     blocks + triangle(a, b) * kBlockSize + row * kTwistSize);
      }
    }
  }
}

template <bool kFocal>
class Stages final : public BundleStages {
 public:
  Stages(const Context& context, const Graph& graph, const BundleProblem& problem)
      : graph_(graph),
        problem_(problem),
        cells_(problem.height * problem.width),
        threads_(threads_worth_waking(context.threads, int64_t(graph.edges.size()) * cells_)),
        camera_(problem.intrinsics),
        rays_(camera_, problem.height, problem.width) {}

  void linearise(BundleSums& sums) override {
    motions_ = sums.motions.data();
    parallel_for(graph_.sources.size(), threads_, [&](int64_t s) { linearise_source(s, sums); });
  }

  void apply(const CameraStep& step, bool last_step) override {
    if (!graph_.motion_only) {
      parallel_for(graph_.sources.size(), threads_,
                   [&](int64_t s) { back_substitute(graph_.sources[s], step, last_step); });
    }
    if (!step.solved) return;
    for (size_t k = 0; k < graph_.variable_frames.size(); ++k) {
      retract(problem_.poses + graph_.variable_frames[k] * kPoseSize, &step.pose_twists[k * kTwistSize]);
    }
    if (kFocal) {
      scale_focal(problem_.intrinsics, step.log_focal);
      camera_ = Camera(problem_.intrinsics);
      rays_ = Rays(camera_, problem_.height, problem_.width);
    }
  }

 private:
  template <class Visit>
  void for_each_chunk(Visit visit) const {
    const int64_t vectors = divide_up(cells_, kLanes), chunks = divide_up(vectors, kMaxChunkVectors);
    for (int64_t k = 0; k < chunks; ++k) {
      const int first = int(vectors * k / chunks), end = int(vectors * (k + 1) / chunks);
      visit(Chunk{first * kLanes, end - first});
    }
  }

  // Calls visit(vector, residual) along an edge. Padding has no information, and so adds nothing.
  template <class Visit>
  DROID_INLINE void for_each_residual(int e, Chunk chunk, Visit visit) const {
    const GraphEdge& edge = graph_.edges[e];
    const Camera camera = camera_;
    const Motion motion = motions_[e];
    const float robust_scale = problem_.robust_scale;
    const float* disps = problem_.disps + edge.source * cells_;
    const float* targets = problem_.targets + edge.index * cells_ * 2;
    const float* informations = problem_.information + edge.index * cells_ * 3;
    const auto visit_vector = [&](int v, int count) __attribute__((always_inline)) {
      const int64_t cell = chunk.first_cell + v * kLanes;
      Floats target[2], information[3];
      load_fields(targets + 2 * cell, count, target);
      load_fields(informations + 3 * cell, count, information);
      const Measurement<Floats> measurement{{target[0], target[1]},
                                            {information[0], information[1], information[2]}};
      visit(v, Residual<Floats>(camera, motion, rays_.at(int(cell)), load(disps + cell, count), measurement,
                                robust_scale));
    };
    const int remaining = cells_ - chunk.first_cell, whole = std::min(chunk.vectors, remaining / kLanes);
    for (int v = 0; v < whole; ++v) visit_vector(v, kLanes);
    if (whole < chunk.vectors) visit_vector(whole, remaining % kLanes);
  }

  DROID_INLINE DepthRow<Floats> depth_row(const DepthSums<Floats>& sums, int64_t at, int count) const {
    const BundleProblem& p = problem_;
    return {sums, load(p.disps + at, count), load(p.damping + at, count),
            p.prior ? load(p.prior + at, count) : Floats{},
            p.prior_weights ? load(p.prior_weights + at, count) : splat<Floats>(p.prior_weight)};
  }

  // `rows` takes the edge's six rows of E, unless it is null.
  void linearise_edge(int e, Chunk chunk, DepthSums<Floats>* depth, Floats* rows, float* totals) const {
    Floats sums[kEdgeSums] = {};
    for_each_residual(e, chunk, [&](int v, const Residual<Floats>& residual) __attribute__((always_inline)) {
      Floats coupling[kTwistSize];
      residual.add_to_depth<kFocal>(depth[v], coupling);
      if (rows) {
        DROID_UNROLL
        for (int k = 0; k < kTwistSize; ++k) rows[k * chunk.vectors + v] = coupling[k];
      }
      residual.add_to_edge<kFocal>(sums);
    });
    float reduced[kEdgeSums];
    sum_each<kEdgeSums>(sums, reduced);
    for (int k = 0; k < kEdgeSums; ++k) totals[k] += reduced[k];
  }

  void linearise_source(int64_t s, BundleSums& sums) const {
    const GraphSource& source = graph_.sources[s];
    for (int e = source.first_edge; e < source.first_edge + source.edges; ++e) {
      sums.motions[e] = edge_motion(problem_.poses, source.frame, graph_.edges[e].target, problem_.baseline);
    }
    const int groups = source.coupled + 1;
    float* totals = &sums.edges[size_t(source.first_edge) * kEdgeSums];
    float* blocks = sums.schur.data() + source.first_block * kBlockSize;
    std::fill_n(totals, source.edges * kEdgeSums, 0.0f);
    if (!graph_.motion_only) std::fill_n(blocks, triangle(groups, 0) * kBlockSize, 0.0f);
    auto* rows =
        static_cast<Floats*>(thread_scratch(sizeof(Floats) * groups * kTwistSize * kMaxChunkVectors));
    Floats prior_cost{};

    for_each_chunk([&](Chunk chunk) {
      const int group_size = kTwistSize * chunk.vectors;
      DepthSums<Floats> depth[kMaxChunkVectors];
      for (int k = 0; k < source.edges; ++k) {
        linearise_edge(source.first_edge + k, chunk, depth,
                       k < source.coupled ? rows + k * group_size : nullptr, totals + k * kEdgeSums);
      }
      for (int v = 0, cell = chunk.first_cell; v < chunk.vectors; ++v, cell += kLanes) {
        store(problem_.depth_information + s * cells_ + cell, depth[v].information, cells_ - cell);
      }
      if (graph_.motion_only) return;

      Floats* last_group = rows + source.coupled * group_size;
      Floats weights[kMaxChunkVectors];
      std::fill_n(last_group, group_size, Floats{});
      for (int v = 0, cell = chunk.first_cell; v < chunk.vectors; ++v, cell += kLanes) {
        const DepthRow<Floats> row = depth_row(depth[v], source.frame * cells_ + cell, cells_ - cell);
        weights[v] = row.inverse_diagonal;
        last_group[kFocalRow * chunk.vectors + v] = depth[v].focal;
        last_group[kResidualRow * chunk.vectors + v] = row.gradient;
        prior_cost += row.prior_cost;
      }
      add_schur_blocks(rows, weights, groups, chunk.vectors, blocks);
    });
    sums.prior_costs[s] = sum_lanes(prior_cost);
  }

  void back_substitute(const GraphSource& source, const CameraStep& step, bool last_step) const {
    for_each_chunk([&](Chunk chunk) {
      DepthSums<Floats> depth[kMaxChunkVectors];
      for (int e = source.first_edge; e < source.first_edge + source.edges; ++e) {
        const float* twist = &step.edge_twists[size_t(e) * kTwistSize];
        for_each_residual(e, chunk,
                          [&](int v, const Residual<Floats>& residual) __attribute__((always_inline)) {
                            residual.add_to_depth_after<kFocal>(twist, step.log_focal, depth[v]);
                          });
      }
      for (int v = 0, cell = chunk.first_cell; v < chunk.vectors; ++v, cell += kLanes) {
        const int64_t at = source.frame * cells_ + cell;
        const int count = cells_ - cell;
        const Floats disparity = load(problem_.disps + at, count);
        store(problem_.disps + at, depth_row(depth[v], at, count).stepped(disparity, last_step), count);
      }
    });
  }

  const Graph& graph_;
  const BundleProblem problem_;
  const int cells_, threads_;
  Camera camera_;
  Rays rays_;
  const Motion* motions_ = nullptr;  // of the last linearisation
};

}  // namespace

std::unique_ptr<BundleStages> bundle_stages(const Context& context, const Graph& graph,
                                            const BundleProblem& problem, Allocator&) {
  if (problem.solve_focal) return std::make_unique<Stages<true>>(context, graph, problem);
  return std::make_unique<Stages<false>>(context, graph, problem);
}

}  // namespace droid::DROID_ISA
