// The per-cell stages of bundle adjustment. A task is one source frame, taken in chunks of cells that
// fit the cache. No Jacobian outlives its chunk: back-substitution computes them again.
// Most edges inform only some rows of cells, or a part of the view, so vectors without weight are skipped.
#include <numeric>

#include "cpu/kernels.h"
#include "cpu/rays.h"
#include "runtime/parallel.h"

namespace droid::DROID_ISA {
namespace {

constexpr int kMaxChunkVectors = 640 / kLanes, kStrip = 16;

struct Chunk {
  int index, first_cell, vectors;
};

// The vectors of a chunk in which an edge has any information.
struct Informed {
  uint8_t count, vectors[kMaxChunkVectors];

  Informed() = default;

  // `information` has three floats for each of the `cells` that remain from the chunk's first on.
  Informed(const float* information, int cells, int chunk_vectors) {
    int found = 0;
    for (int v = 0; v < chunk_vectors; ++v) {
      Ints bits{};
      DROID_UNROLL
      for (int k = 3 * v; k < 3 * v + 3; ++k)
        bits |= (Ints)load(information + k * kLanes, 3 * cells - k * kLanes);
      uint64_t words[kLanes / 2], any = 0;
      std::memcpy(words, &bits, sizeof bits);
      for (uint64_t word : words) any |= word;
      vectors[found] = uint8_t(v);
      found += any != 0;
    }
    count = uint8_t(found);
  }

  Informed and_in(const Informed& other) const {
    bool in_other[kMaxChunkVectors] = {};
    for (const int v : other) in_other[v] = true;
    Informed both;
    int found = 0;
    for (const uint8_t v : *this) both.vectors[found] = v, found += in_other[v];
    both.count = uint8_t(found);
    return both;
  }

  const uint8_t* begin() const { return vectors; }
  const uint8_t* end() const { return vectors + count; }
};

// Adds two rows of a Schur block.
DROID_INLINE void add_products(const Floats* rows, const Floats (*panel)[kTwistSize], int vectors,
                               const Informed& informed, float* block) {
  constexpr int kCount = 2 * kTwistSize;
  Floats products[kCount] = {};
  for (const int v : informed) {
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

// blocks += rows * diag(weights) * rows', with a group of six rows for each of the edges. Of one more
// group, only two rows are not zero. An edge's rows are read only where it is informed.
void add_schur_blocks(const Floats* rows, const Floats* weights, const Informed* informed, int edges,
                      int vectors, float* blocks) {
  Informed all;
  std::iota(all.vectors, all.vectors + (all.count = uint8_t(vectors)), 0);
  Floats panel[kMaxChunkVectors][kTwistSize];
  for (int b = 0; b <= edges; ++b) {
    const Informed& of_column = b < edges ? informed[b] : all;
    for (const int v : of_column) {
      DROID_UNROLL
      for (int k = 0; k < kTwistSize; ++k)
        panel[v][k] = rows[(b * kTwistSize + k) * vectors + v] * weights[v];
    }
    for (int a = b; a <= edges; ++a) {
      const Informed both = a > b && a < edges ? of_column.and_in(informed[a]) : of_column;
      for (int row = 0; row < (a < edges ? kTwistSize : 2); row += 2) {
        add_products(rows + (a * kTwistSize + row) * vectors, panel, vectors, both,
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
        rays_(camera_, problem.height, problem.width),
        chunks_(int(divide_up(divide_up(cells_, kLanes), kMaxChunkVectors))),
        informed_(new Informed[chunks_ * graph.edges.size()]) {
    parallel_for(graph.edges.size(), threads_, [&](int64_t e) {
      for_each_chunk([&](Chunk chunk) {
        const float* information =
            problem.information + 3 * (graph.edges[e].index * cells_ + chunk.first_cell);
        informed(e, chunk) = Informed(information, cells_ - chunk.first_cell, chunk.vectors);
      });
    });
  }

  void linearise(BundleSums& sums, bool with_cost) override {
    with_cost_ = with_cost;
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
    const int64_t vectors = divide_up(cells_, kLanes);
    for (int k = 0; k < chunks_; ++k) {
      const int first = int(vectors * k / chunks_), end = int(vectors * (k + 1) / chunks_);
      visit(Chunk{k, first * kLanes, end - first});
    }
  }

  Informed& informed(int64_t e, Chunk chunk) const {
    return informed_[chunk.index * graph_.edges.size() + e];
  }

  // Calls visit(vector, residual) where an edge is informed. Padding adds nothing.
  template <class Visit>
  DROID_INLINE void for_each_residual(int e, Chunk chunk, Visit visit) const {
    const GraphEdge& edge = graph_.edges[e];
    const Camera camera = camera_;
    const Motion motion = motions_[e];
    const float robust_scale = problem_.robust_scale;
    const float* disps = problem_.disps + edge.source * cells_;
    const float* targets = problem_.targets + edge.index * cells_ * 2;
    const float* informations = problem_.information + edge.index * cells_ * 3;
    const auto observe = [&](int v, int count) __attribute__((always_inline)) {
      const int64_t cell = chunk.first_cell + v * kLanes;
      Floats target[2], information[3];
      load_fields(targets + 2 * cell, count, target);
      load_fields(informations + 3 * cell, count, information);
      const Measurement<Floats> measurement{{target[0], target[1]},
                                            {information[0], information[1], information[2]}};
      return Observation<Floats>(camera, motion, rays_.at(int(cell)), load(disps + cell, count), measurement,
                                 robust_scale);
    };
    const int remaining = cells_ - chunk.first_cell, whole = remaining / kLanes;
    const Informed& list = informed(e, chunk);
    // An observation is one long chain of divisions. In a loop of their own, several overlap.
    for (int first = 0; first < list.count; first += kStrip) {
      const int count = std::min(kStrip, list.count - first);
      const uint8_t* vectors = list.vectors + first;
      Observation<Floats> seen[kStrip];
      for (int k = 0; k < count; ++k) {
        const bool is_whole = __builtin_expect(vectors[k] < whole, 1);
        seen[k] = observe(vectors[k], is_whole ? kLanes : remaining % kLanes);
      }
      for (int k = 0; k < count; ++k) visit(vectors[k], Residual<Floats>(motion, seen[k]));
    }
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
    const bool with_cost = with_cost_;
    for_each_residual(e, chunk, [&](int v, const Residual<Floats>& residual) __attribute__((always_inline)) {
      Floats coupling[kTwistSize];
      residual.add_to_depth<kFocal>(depth[v], coupling);
      if (rows) {
        DROID_UNROLL
        for (int k = 0; k < kTwistSize; ++k) rows[k * chunk.vectors + v] = coupling[k];
      }
      residual.add_to_edge<kFocal>(sums, with_cost);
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
      add_schur_blocks(rows, weights, &informed(source.first_edge, chunk), source.coupled, chunk.vectors,
                       blocks);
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
  const int chunks_;
  const std::unique_ptr<Informed[]> informed_;  // by chunk, then edge
  bool with_cost_ = true;
  const Motion* motions_ = nullptr;  // of the last linearisation
};

}  // namespace

std::unique_ptr<BundleStages> bundle_stages(const Context& context, const Graph& graph,
                                            const BundleProblem& problem, Allocator&) {
  if (problem.solve_focal) return std::make_unique<Stages<true>>(context, graph, problem);
  return std::make_unique<Stages<false>>(context, graph, problem);
}

}  // namespace droid::DROID_ISA
