// One cell's share of the normal equations of dense bundle adjustment.
#pragma once

#include "math/projection.h"

namespace droid {

// An edge's columns: the twist of its relative pose, the log focal length, and the residual itself.
constexpr int kFocalColumn = kTwistSize;
constexpr int kResidualColumn = kFocalColumn + 1;
constexpr int kColumns = kResidualColumn + 1;
// The lower triangle of columns' * W * columns. Its last entry is the cost, robust or not.
constexpr int kEdgeSums = kColumns * (kColumns + 1) / 2;

constexpr float kMinDisparity = 0.001f;
constexpr float kNegligible = 1e-30f;

template <class T>
struct Measurement {
  Vector2<T> target;
  Vector3<T> information;  // xx, yy, xy
};

// Sums over the edges that leave a cell, of column' * W * (derivative by disparity).
template <class T>
struct DepthSums {
  T focal{}, residual{}, information{};
};

// How one cell's reprojection misses its target, in units of the focal length.
template <class T>
struct Observation {
  T x, y, inverse_z, disparity;  // all 0 behind the camera
  Vector2<T> error;
  Vector3<T> information;  // with the robust weight
  T squared, knee;         // of the cost, in cells; without a robust weight the knee is 0

  Observation() = default;

  DROID_INLINE Observation(const Camera& camera, const Motion& motion, const Vector2<T>& ray, T own_disparity,
                           const Measurement<T>& measurement, float robust_scale) {
    const Vector3<T> point = transform(motion, ray, own_disparity);
    const auto visible = point.z >= kMinTrackedZ;
    inverse_z = visible ? 1.0f / point.z : T{};
    x = visible ? point.x * inverse_z : T{}, y = visible ? point.y * inverse_z : T{};
    disparity = visible ? own_disparity : T{};

    const T xx = visible ? measurement.information.x : T{}, yy = visible ? measurement.information.y : T{};
    const T xy = visible ? measurement.information.z : T{};
    const T error_x = xx > 0.0f ? measurement.target.x - (x * camera.fx + camera.cx) : T{};
    const T error_y = yy > 0.0f ? measurement.target.y - (y * camera.fy + camera.cy) : T{};
    squared = error_x * (xx * error_x + 2.0f * xy * error_y) + yy * error_y * error_y;
    error = {error_x * camera.inverse_fx, error_y * camera.inverse_fy};

    T weight = splat<T>(1);
    knee = T{};
    if (robust_scale > 0) {
      const T half_gap = 0.5f * (xx - yy);
      const T largest = 0.5f * (xx + yy) + square_root(half_gap * half_gap + xy * xy);
      knee = robust_scale * robust_scale * largest + kNegligible;
      squared = squared < 0.0f ? T{} : squared;  // rounding, where the information has rank one
      weight = knee / (knee + squared);
    }
    information = {weight * xx * (camera.fx * camera.fx), weight * yy * (camera.fy * camera.fy),
                   weight * xy * (camera.fx * camera.fy)};
  }

  DROID_INLINE T cost() const { return knee > 0.0f ? knee * log_one_plus(squared / knee) : squared; }
};

// An observation's residual and its derivatives.
template <class T>
class Residual {
 public:
  DROID_INLINE Residual(const Motion& motion, const Observation<T>& seen) : seen_(seen) {
    const T x = seen.x, y = seen.y, inverse_z = seen.inverse_z, d = seen.disparity, near = d * inverse_z;
    const Vector3<float>&t = motion.translation, &axis = motion.z;
    by_disparity_ = {(t.x - x * t.z) * inverse_z, (t.y - y * t.z) * inverse_z};
    columns_[0] = {near, T{}};
    columns_[1] = {T{}, near};
    columns_[2] = {-near * x, -near * y};
    columns_[3] = {-x * y, -1.0f - y * y};
    columns_[4] = {1.0f + x * x, x * y};
    columns_[5] = {-y, x};
    // A longer lens magnifies the target image, and turns the source ray towards its optical axis.
    columns_[kFocalColumn] = {x + (axis.x - x * axis.z) * inverse_z + d * by_disparity_.x,
                              y + (axis.y - y * axis.z) * inverse_z + d * by_disparity_.y};
    columns_[kResidualColumn] = seen.error;
  }

  template <bool kFocal>
  DROID_INLINE void add_to_edge(T (&sums)[kEdgeSums], bool with_cost = true) const {
    DROID_UNROLL
    for (int row = 0; row < kColumns; ++row) {
      const Vector2<T> weighted = weigh(columns_[row]);
      DROID_UNROLL
      for (int column = 0; column < kResidualColumn; ++column) {
        if (column <= row && (kFocal || (row != kFocalColumn && column != kFocalColumn))) {
          sums[triangle(row, column)] += along(column, weighted);
        }
      }
    }
    if (with_cost) sums[kEdgeSums - 1] += seen_.cost();
  }

  // Also gives the entries that couple the edge's twist with this cell's disparity.
  template <bool kFocal>
  DROID_INLINE void add_to_depth(DepthSums<T>& sums, T (&coupling)[kTwistSize]) const {
    const Vector2<T> weighted = weigh(by_disparity_);
    DROID_UNROLL
    for (int column = 0; column < kTwistSize; ++column) coupling[column] = along(column, weighted);
    if (kFocal) sums.focal += along(kFocalColumn, weighted);
    sums.residual += along(kResidualColumn, weighted);
    sums.information += by_disparity_.x * weighted.x + by_disparity_.y * weighted.y;
  }

  // The same for the residual that remains after a step of the edge's twist and the log focal length.
  template <bool kFocal>
  DROID_INLINE void add_to_depth_after(const float* twist, float focal_step, DepthSums<T>& sums) const {
    DepthSums<T> own;
    T coupling[kTwistSize];
    add_to_depth<kFocal>(own, coupling);
    DROID_UNROLL
    for (int column = 0; column < kTwistSize; ++column) own.residual -= coupling[column] * twist[column];
    sums.residual += kFocal ? own.residual - own.focal * focal_step : own.residual;
    sums.information += own.information;
  }

 private:
  DROID_INLINE Vector2<T> weigh(const Vector2<T>& v) const {
    const Vector3<T>& w = seen_.information;
    return {w.x * v.x + w.z * v.y, w.z * v.x + w.y * v.y};
  }

  // The compiler may not drop a product with zero by itself.
  DROID_INLINE T along(int column, const Vector2<T>& v) const {
    if (column == 0) return columns_[0].x * v.x;
    if (column == 1) return columns_[1].y * v.y;
    return columns_[column].x * v.x + columns_[column].y * v.y;
  }

  Vector2<T> columns_[kColumns], by_disparity_;
  Observation<T> seen_;
};

// A cell's own row of the normal equations, with its damping or its prior.
template <class T>
struct DepthRow {
  T inverse_diagonal, gradient, prior_cost;

  DROID_INLINE DepthRow(const DepthSums<T>& sums, T disparity, T damping, T prior, T prior_weight) {
    const T weight = prior > 0.0f ? prior_weight : T{};
    const T error = weight > 0.0f ? prior - disparity : T{};
    const T diagonal = sums.information + (weight > 0.0f ? weight : damping);
    inverse_diagonal = diagonal > kNegligible ? 1.0f / diagonal : T{};
    gradient = sums.residual + weight * error;
    prior_cost = weight * error * error;
  }

  // A step that is not finite is not taken.
  DROID_INLINE T stepped(T disparity, bool last_step) const {
    const T step = gradient * inverse_diagonal;
    const T moved = step * 0.0f == 0.0f ? disparity + step : disparity;
    if (!last_step) return moved;
    return moved < kMinDisparity ? splat<T>(kMinDisparity) : moved;
  }
};

}  // namespace droid
