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

// Whether one of the four cells around `at` in `map` holds a depth within `tolerance` times that of
// a point with this Z and source disparity.
DROID_INLINE bool depth_agrees(const float* map, int height, int width, Vector2<float> at, float z,
                               float disparity, float tolerance) {
  const bool near_map = at.x >= -1 && at.x < float(width) && at.y >= -1 && at.y < float(height);
  if (!(near_map && z > kMinValidZ && disparity > 0)) return false;
  const int left = int(at.x + 1) - 1, top = int(at.y + 1) - 1;
  for (int y = top; y <= top + 1; ++y) {
    for (int x = left; x <= left + 1; ++x) {
      if (x < 0 || x >= width || y < 0 || y >= height) continue;
      const float seen = map[y * width + x] * z;
      if (fabsf(seen - disparity) < tolerance * seen) return true;
    }
  }
  return false;
}

}  // namespace droid
