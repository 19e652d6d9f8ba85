// The sparsity pattern of a bundle adjustment.
#pragma once

#include <cstdint>
#include <vector>

namespace droid {

constexpr int kFixed = -1;

struct GraphEdge {
  int64_t index;  // in the caller's list
  int64_t source, target;
  int source_variable, target_variable;  // or kFixed

  bool moves_a_pose() const { return source_variable != kFixed || target_variable != kFixed; }
};

// A frame and the edges that leave it, those that move a pose first.
struct GraphSource {
  int64_t frame;
  int first_edge, edges;
  int coupled;          // how many edges couple a pose with this frame's disparities
  int64_t first_block;  // of its Schur blocks
};

// The blocks of the upper Cholesky factor, row by row. Each row starts at its diagonal.
struct FactorPattern {
  std::vector<int64_t> row_starts;
  std::vector<int> columns;
};

struct Graph {
  // `free` has an entry per frame, of which only the edges' ends are read. All on the host.
  Graph(const int64_t* ii, const int64_t* jj, int64_t count, const bool* free, bool motion_only);

  bool motion_only;
  int64_t frames_needed = 0;
  int64_t schur_blocks = 0;
  std::vector<GraphEdge> edges;
  std::vector<GraphSource> sources;      // in rising order of frame
  std::vector<int64_t> variable_frames;  // in order of elimination
  FactorPattern factor;
};

}  // namespace droid
