#include "solver/graph.h"

#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>
#include <algorithm>
#include <numeric>
#include <utility>

#include "math/scalar.h"

namespace droid {
namespace {

using Lists = std::vector<std::vector<int>>;

// Below this many poses the factor is about dense in any order.
constexpr int kMinPosesToReorder = 16;

template <class T>
void sort_unique(std::vector<T>& values) {
  std::sort(values.begin(), values.end());
  values.erase(std::unique(values.begin(), values.end()), values.end());
}

// The groups of poses that the reduced system couples with each other.
Lists coupled_groups(const Graph& graph) {
  Lists groups;
  for (const GraphSource& source : graph.sources) {
    for (int k = 0; k < source.edges; ++k) {
      if (k == 0 || graph.motion_only) groups.emplace_back();
      const GraphEdge& edge = graph.edges[source.first_edge + k];
      for (int variable : {edge.source_variable, edge.target_variable}) {
        if (variable != kFixed) groups.back().push_back(variable);
      }
    }
  }
  for (auto& group : groups) sort_unique(group);
  return groups;
}

// Each pose's neighbours in rising order, itself included.
Lists neighbours_in(const Lists& groups, int poses) {
  Lists neighbours(poses);
  for (const auto& group : groups) {
    for (int pose : group) neighbours[pose].insert(neighbours[pose].end(), group.begin(), group.end());
  }
  std::vector<int> listed_by(poses, -1);
  for (int pose = 0; pose < poses; ++pose) {
    auto& list = neighbours[pose];
    const auto repeated = [&](int other) { return std::exchange(listed_by[other], pose) == pose; };
    list.erase(std::remove_if(list.begin(), list.end(), repeated), list.end());
    std::sort(list.begin(), list.end());
  }
  return neighbours;
}

// Each pose's place in an order of elimination that keeps the factor sparse.
std::vector<int> elimination_places(const Lists& neighbours) {
  const int poses = int(neighbours.size());
  std::vector<int> places(poses);
  std::iota(places.begin(), places.end(), 0);
  if (poses < kMinPosesToReorder) return places;

  Eigen::SparseMatrix<float> pattern(poses, poses);
  for (int pose = 0; pose < poses; ++pose) {
    pattern.startVec(pose);
    for (int other : neighbours[pose]) pattern.insertBack(other, pose) = 1;
  }
  pattern.finalize();
  Eigen::AMDOrdering<int>::PermutationType order;
  Eigen::AMDOrdering<int>()(pattern, order);
  for (int place = 0; place < poses; ++place) places[order.indices()[place]] = place;
  return places;
}

FactorPattern factor_pattern(const Lists& neighbours, const std::vector<int>& places) {
  Lists rows(places.size());
  for (size_t pose = 0; pose < places.size(); ++pose) {
    for (int other : neighbours[pose]) {
      if (places[other] >= places[pose]) rows[places[pose]].push_back(places[other]);
    }
  }
  FactorPattern factor{{0}, {}};
  for (auto& row : rows) {
    sort_unique(row);
    // Eliminating a pose couples its later neighbours; the first of them inherits the rest.
    if (row.size() > 2) rows[row[1]].insert(rows[row[1]].end(), row.begin() + 2, row.end());
    factor.columns.insert(factor.columns.end(), row.begin(), row.end());
    factor.row_starts.push_back(int64_t(factor.columns.size()));
    row = std::vector<int>();
  }
  return factor;
}

void group_by_source(Graph& graph) {
  std::stable_sort(graph.edges.begin(), graph.edges.end(), [](const GraphEdge& a, const GraphEdge& b) {
    return a.source != b.source ? a.source < b.source : a.moves_a_pose() > b.moves_a_pose();
  });
  for (int e = 0; e < int(graph.edges.size()); ++e) {
    const GraphEdge& edge = graph.edges[e];
    if (e == 0 || edge.source != graph.sources.back().frame)
      graph.sources.push_back({edge.source, e, 0, 0, 0});
    ++graph.sources.back().edges;
    graph.sources.back().coupled += !graph.motion_only && edge.moves_a_pose();
  }
  if (graph.motion_only) return;
  for (GraphSource& source : graph.sources) {
    source.first_block = graph.schur_blocks;
    graph.schur_blocks += triangle(source.coupled + 1, 0);
  }
}

}  // namespace

Graph::Graph(const int64_t* ii, const int64_t* jj, int64_t count, const bool* free, bool motion_only_)
    : motion_only(motion_only_) {
  std::vector<int64_t> moving;
  for (int64_t e = 0; e < count; ++e) {
    for (int64_t frame : {ii[e], jj[e]}) {
      frames_needed = std::max(frames_needed, frame + 1);
      if (free[frame] && ii[e] != jj[e]) moving.push_back(frame);
    }
  }
  sort_unique(moving);
  for (int64_t e = 0; e < count; ++e) {
    const auto variable = [&](int64_t frame) {
      if (!free[frame] || ii[e] == jj[e]) return kFixed;
      return int(std::lower_bound(moving.begin(), moving.end(), frame) - moving.begin());
    };
    edges.push_back({e, ii[e], jj[e], variable(ii[e]), variable(jj[e])});
  }
  group_by_source(*this);

  const Lists neighbours = neighbours_in(coupled_groups(*this), int(moving.size()));
  const std::vector<int> places = elimination_places(neighbours);
  factor = factor_pattern(neighbours, places);
  variable_frames.resize(moving.size());
  for (size_t pose = 0; pose < moving.size(); ++pose) variable_frames[places[pose]] = moving[pose];
  for (GraphEdge& edge : edges) {
    if (edge.source_variable != kFixed) edge.source_variable = places[edge.source_variable];
    if (edge.target_variable != kFixed) edge.target_variable = places[edge.target_variable];
  }
}

}  // namespace droid
