#pragma once

#include <vector>

#include "cpu/simd.h"
#include "math/projection.h"

namespace droid::DROID_ISA {

// The viewing directions of a grid's cells, row by row, padded with zeros to whole vectors.
class Rays {
 public:
  Rays(const Camera& camera, int height, int width) : x_(size_t(height) * width + kLanes), y_(x_.size()) {
    for (int row = 0; row < height; ++row) {
      for (int column = 0; column < width; ++column) {
        const Vector2<float> ray = camera.ray(column, row);
        x_[size_t(row) * width + column] = ray.x;
        y_[size_t(row) * width + column] = ray.y;
      }
    }
  }

  DROID_INLINE Vector2<Floats> at(int cell) const { return {load(&x_[cell]), load(&y_[cell])}; }

 private:
  std::vector<float> x_, y_;
};

}  // namespace droid::DROID_ISA
