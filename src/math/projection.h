// Moving one cell into another camera, and the measures built on that.
#pragma once

#include "math/se3.h"

namespace droid {

// Thresholds on a point's Z in the target camera, with its Z in the source as 1.
constexpr float kMinDivisor = 0.1f;  // below it, a point is projected as if Z were 1
constexpr float kMinValidZ = 0.2f;
constexpr float kMinTrackedZ = 0.25f;

constexpr float kMinVisibleShare = 0.75f;
constexpr float kFarApart = 1000.0f;

template <class T>
struct Vector2 {
  T x, y;
};

struct Camera {
  float fx, fy, cx, cy, inverse_fx, inverse_fy;

  DROID_INLINE explicit Camera(const float* k)
      : fx(k[0]), fy(k[1]), cx(k[2]), cy(k[3]), inverse_fx(1 / k[0]), inverse_fy(1 / k[1]) {}

  // The viewing direction of a cell, at Z = 1.
  DROID_INLINE Vector2<float> ray(int column, int row) const {
    return {(float(column) - cx) * inverse_fx, (float(row) - cy) * inverse_fy};
  }

  template <class T>
  DROID_INLINE Vector2<T> project(const Vector3<T>& point) const {
    const T inverse_z = 1.0f / (point.z < kMinDivisor ? splat<T>(1) : point.z);
    return {point.x * inverse_z * fx + cx, point.y * inverse_z * fy + cy};
  }
};

// A cell's point in the target camera, divided by its depth in the source.
template <class T>
DROID_INLINE Vector3<T> transform(const Motion& m, const Vector2<T>& ray, T disparity) {
  return {m.z.x + m.x.x * ray.x + m.y.x * ray.y + m.translation.x * disparity,
          m.z.y + m.x.y * ray.x + m.y.y * ray.y + m.translation.y * disparity,
          m.z.z + m.x.z * ray.x + m.y.z * ray.y + m.translation.z * disparity};
}

// The running sums of a frame distance.
template <class T>
struct FlowSums {
  T flow{}, weight{};

  // `share` is 1 for a cell and 0 for padding.
  DROID_INLINE void add(const Camera& camera, const Motion& motion, const Vector2<T>& ray, T disparity,
                        float beta, T share) {
    const Vector3<float>& t = motion.translation;
    const Vector3<T> shifted{ray.x + t.x * disparity, ray.y + t.y * disparity, 1.0f + t.z * disparity};
    add_term(camera, ray, transform(motion, ray, disparity), beta * share);
    add_term(camera, ray, shifted, (1 - beta) * share);
  }

  DROID_INLINE void add_term(const Camera& camera, const Vector2<T>& ray, const Vector3<T>& point, T share) {
    const T inverse_z = 1.0f / point.z;
    const T x = camera.fx * (point.x * inverse_z - ray.x), y = camera.fy * (point.y * inverse_z - ray.y);
    flow += point.z > kMinTrackedZ ? share * square_root(x * x + y * y) : T{};
    weight += point.z > kMinTrackedZ ? share : T{};
  }
};

DROID_INLINE float mean_flow(float flow, float weight, int cells) {
  return weight < kMinVisibleShare * float(cells) ? kFarApart : flow / weight;
}

// 1 if one of the four cells around a point's image holds a depth within `tolerance` times the
// point's, else 0. read(x, y) gives the disparity there.
template <class T, class Read>
DROID_INLINE T depth_vote(const Camera& camera, const Vector3<T>& point, T disparity, float tolerance,
                          int height, int width, Read read) {
  const Vector2<T> at = camera.project(point);
  const auto seen = point.z > kMinValidZ && disparity > 0.0f && at.x >= -1.0f && at.x < float(width) &&
                    at.y >= -1.0f && at.y < float(height);
  const T right = whole_part(seen ? at.x + 1.0f : T{}), bottom = whole_part(seen ? at.y + 1.0f : T{});
  const float last_x = float(width - 1), last_y = float(height - 1);
  // At the border, a cell inside stands in for its missing neighbour.
  const T xs[] = {right > 0.0f ? right - 1.0f : T{}, right < last_x ? right : splat<T>(last_x)};
  const T ys[] = {bottom > 0.0f ? bottom - 1.0f : T{}, bottom < last_y ? bottom : splat<T>(last_y)};
  T vote{};
  DROID_UNROLL
  for (int corner = 0; corner < 4; ++corner) {
    const T found = read(xs[corner % 2], ys[corner / 2]) * point.z, error = found - disparity;
    vote = (error < 0.0f ? -error : error) < tolerance * found ? splat<T>(1) : vote;
  }
  return seen ? vote : T{};
}

}  // namespace droid
