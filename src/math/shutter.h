// The skew that a rolling shutter adds to one correspondence.
#pragma once

#include "math/projection.h"

namespace droid {

struct Shutter {
  Camera camera;
  float width, height, delay_x, delay_y;  // the delays are per unit of a ray

  DROID_INLINE Shutter(const float* intrinsics, int rows, int columns, float readout_x, float readout_y)
      : camera(intrinsics),
        width(float(columns)),
        height(float(rows)),
        delay_x(readout_x * camera.fx / width),
        delay_y(readout_y * camera.fy / height) {}

  // How far, in cells, a camera that moves by `twist` shifts what it sees along `ray`.
  template <class T>
  DROID_INLINE Vector2<T> displacement(const float* twist, const Vector2<T>& ray) const {
    const T delay = ray.x * delay_x + ray.y * delay_y, zoom = ray.x * twist[4] - ray.y * twist[3] - twist[2];
    return {camera.fx * delay * (ray.x * zoom - ray.y * twist[5] + (twist[0] + twist[4])),
            camera.fy * delay * (ray.y * zoom + ray.x * twist[5] + (twist[1] - twist[3]))};
  }

  // `at`, where the source's `ray` lands, with the skew. `twists` are the source's, then the target's.
  template <class T>
  DROID_INLINE Vector2<T> skewed(const float* twists, const Vector2<T>& ray, const Vector2<T>& at) const {
    const Vector2<T> seen{(clamped(at.x, T{}, splat<T>(width)) - camera.cx) / camera.fx,
                          (clamped(at.y, T{}, splat<T>(height)) - camera.cy) / camera.fy};
    const Vector2<T> source = displacement(twists, ray), target = displacement(twists + 6, seen);
    return {at.x + (target.x - source.x), at.y + (target.y - source.y)};
  }
};

}  // namespace droid
