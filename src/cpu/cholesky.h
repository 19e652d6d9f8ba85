// Sparse Cholesky factorisation on 6x6 blocks, which fill SIMD vectors where single entries cannot.
#pragma once

#include <vector>

#include "cpu/block.h"
#include "solver/graph.h"

namespace droid::DROID_ISA {

// A symmetric matrix, which `factorise` replaces by the upper triangular U with U' U equal to it.
class BlockCholesky {
 public:
  explicit BlockCholesky(const FactorPattern& pattern)
      : starts_(pattern.row_starts), columns_(pattern.columns), blocks_(columns_.size()) {}

  Block& diagonal(int row) { return blocks_[starts_[row]]; }

  // Adds `block` at (row, column) and its transpose at (column, row).
  void add_pair(int row, int column, const Block& block) {
    const int upper = std::min(row, column), right = std::max(row, column);
    const auto found =
        std::lower_bound(columns_.begin() + starts_[upper], columns_.begin() + starts_[upper + 1], right);
    Block& stored = blocks_[found - columns_.begin()];
    if (row <= column) stored.add(block);
    if (row >= column) stored.add_transposed(block);
  }

  // False if the matrix is not positive definite.
  bool factorise() {
    std::vector<int64_t> slot_of(size()), cursors(starts_);
    // Each finished row waits in a list at the next row that it has to update.
    std::vector<int> first_waiting(size(), kNone), next_waiting(size());
    const auto advance = [&](int row) {
      if (++cursors[row] < starts_[row + 1]) {
        next_waiting[row] = std::exchange(first_waiting[columns_[cursors[row]]], row);
      }
    };
    for (int row = 0; row < size(); ++row) {
      for (int64_t slot = starts_[row]; slot < starts_[row + 1]; ++slot) slot_of[columns_[slot]] = slot;
      while (first_waiting[row] != kNone) {
        const int earlier = first_waiting[row];
        first_waiting[row] = next_waiting[earlier];
        const Block& link = blocks_[cursors[earlier]];
        for (int64_t slot = cursors[earlier]; slot < starts_[earlier + 1]; ++slot) {
          blocks_[slot_of[columns_[slot]]].add_product<true, -1>(link, blocks_[slot]);
        }
        advance(earlier);
      }
      if (!eliminate(row)) return false;
      advance(row);
    }
    return true;
  }

  // x <- U'^-1 x
  void solve_forward(std::vector<Six>& x) const {
    for (int row = 0; row < size(); ++row) {
      const Block& u = blocks_[starts_[row]];
      for (int k = 0; k < kTwistSize; ++k) {
        for (int m = 0; m < k; ++m) x[row][k] -= u[m][k] * x[row][m];
        x[row][k] /= u[k][k];
      }
      for (int64_t slot = starts_[row] + 1; slot < starts_[row + 1]; ++slot) {
        x[columns_[slot]].add(blocks_[slot].transposed_times(x[row]), -1);
      }
    }
  }

  // x <- U^-1 x
  void solve_backward(std::vector<Six>& x) const {
    for (int row = size() - 1; row >= 0; --row) {
      for (int64_t slot = starts_[row] + 1; slot < starts_[row + 1]; ++slot) {
        x[row].add(blocks_[slot].times(x[columns_[slot]]), -1);
      }
      const Block& u = blocks_[starts_[row]];
      for (int k = kTwistSize - 1; k >= 0; --k) {
        for (int m = k + 1; m < kTwistSize; ++m) x[row][k] -= u[k][m] * x[row][m];
        x[row][k] /= u[k][k];
      }
    }
  }

 private:
  static constexpr int kNone = -1;

  int size() const { return int(starts_.size()) - 1; }

  // Finishes a row of blocks that has had every earlier row's update.
  bool eliminate(int row) {
    const Block& pivots = diagonal(row);
    for (int k = 0; k < kTwistSize; ++k) {
      if (!(pivots[k][k] > 0)) return false;
      const double scale = 1 / std::sqrt(pivots[k][k]);
      for (int64_t slot = starts_[row]; slot < starts_[row + 1]; ++slot) {
        Block& block = blocks_[slot];
        block[k].scale(scale);
        for (int m = k + 1; m < kTwistSize; ++m) block[m].add(block[k], -pivots[k][m]);
      }
    }
    return true;
  }

  const std::vector<int64_t>& starts_;
  const std::vector<int>& columns_;
  std::vector<Block> blocks_;
};

}  // namespace droid::DROID_ISA
