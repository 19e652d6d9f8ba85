// Six-vectors and 6x6 matrices in float64, with each row padded to whole SIMD vectors.
#pragma once

#include "cpu/simd.h"
#include "math/se3.h"

namespace droid::DROID_ISA {

struct Six {
  static constexpr int kWidth = kLanes / 2, kParts = divide_up(kTwistSize, kWidth);
  Doubles parts[kParts] = {};

  DROID_INLINE double& operator[](int k) { return reinterpret_cast<double*>(parts)[k]; }
  DROID_INLINE const double& operator[](int k) const { return reinterpret_cast<const double*>(parts)[k]; }

  DROID_INLINE void add(const Six& other, double scale = 1) {
    for (int k = 0; k < kParts; ++k) parts[k] += other.parts[k] * scale;
  }

  DROID_INLINE void scale(double factor) {
    for (int k = 0; k < kParts; ++k) parts[k] *= factor;
  }

  DROID_INLINE double dot(const Six& other) const {
    double sum = 0;
    for (int k = 0; k < kTwistSize; ++k) sum += (*this)[k] * other[k];
    return sum;
  }
};

struct Block {
  Six rows[kTwistSize];

  DROID_INLINE Six& operator[](int row) { return rows[row]; }
  DROID_INLINE const Six& operator[](int row) const { return rows[row]; }

  DROID_INLINE void add(const Block& other) {
    for (int row = 0; row < kTwistSize; ++row) rows[row].add(other[row]);
  }

  DROID_INLINE void add_transposed(const Block& other) {
    for (int row = 0; row < kTwistSize; ++row) {
      for (int column = 0; column < kTwistSize; ++column) rows[row][column] += other[column][row];
    }
  }

  // this += kSign * a * b, with a transposed first if kTranspose.
  template <bool kTranspose, int kSign = 1>
  DROID_INLINE void add_product(const Block& a, const Block& b) {
    for (int part = 0; part < Six::kParts; ++part) {
      Doubles right[kTwistSize];
      DROID_UNROLL
      for (int k = 0; k < kTwistSize; ++k) right[k] = b[k].parts[part];
      DROID_UNROLL
      for (int row = 0; row < kTwistSize; ++row) {
        Doubles sum = rows[row].parts[part];
        DROID_UNROLL
        for (int k = 0; k < kTwistSize; ++k) {
          const Doubles product = right[k] * (kTranspose ? a[k][row] : a[row][k]);
          sum = kSign > 0 ? sum + product : sum - product;
        }
        rows[row].parts[part] = sum;
      }
    }
  }

  DROID_INLINE Six times(const Six& vector) const {
    Six result;
    for (int row = 0; row < kTwistSize; ++row) result[row] = rows[row].dot(vector);
    return result;
  }

  DROID_INLINE Six transposed_times(const Six& vector) const {
    Six result;
    for (int row = 0; row < kTwistSize; ++row) result.add(rows[row], vector[row]);
    return result;
  }
};

}  // namespace droid::DROID_ISA
