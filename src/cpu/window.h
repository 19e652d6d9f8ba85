// From the 8x8 cells of a lookup window to its 7x7 samples, and back.
#pragma once

#include "cpu/simd.h"
#include "math/window.h"

namespace droid::DROID_ISA {

using Line = float __attribute__((vector_size(4 * kCells)));

DROID_INLINE void transpose(Line (&lines)[kCells]) {
  constexpr int kHalf = kCells / 2;
  DROID_UNROLL
  for (int span = 1; span < kCells; span *= 2) {
    Line mixed[kCells];
    DROID_UNROLL
    for (int k = 0; k < kHalf; ++k) {
      mixed[2 * k] = shuffle<Alternating<0, kCells>>(lines[k], lines[k + kHalf]);
      mixed[2 * k + 1] = shuffle<Alternating<kHalf, kCells>>(lines[k], lines[k + kHalf]);
    }
    DROID_UNROLL
    for (int k = 0; k < kCells; ++k) lines[k] = mixed[k];
  }
}

// `rows` are the window's cells. Among the 49 samples, x is the slow index.
DROID_INLINE void interpolate(const Window& window, Line (&rows)[kCells], float* samples) {
  DROID_UNROLL
  for (int y = 0; y < kSamples; ++y) rows[y] = blend(rows[y], rows[y + 1], window.fraction_y);
  transpose(rows);
  // Each store's spare lane is overwritten by the next.
  DROID_UNROLL
  for (int x = 0; x < kSamples; ++x) {
    store(samples + x * kSamples, blend(rows[x], rows[x + 1], window.fraction_x),
          x + 1 < kSamples ? kCells : kSamples);
  }
}

// The transpose of `interpolate`.
DROID_INLINE void spread(const Window& window, const float* samples, Line (&rows)[kCells]) {
  Line before{};
  DROID_UNROLL
  for (int x = 0; x < kCells; ++x) {
    Line column{};
    if (x < kSamples) column = load<Line>(samples + x * kSamples, x + 1 < kSamples ? kCells : kSamples);
    rows[x] = blend(column, before, window.fraction_x);
    before = column;
  }
  transpose(rows);
  rows[kSamples] = Line{};
  DROID_UNROLL
  for (int y = kSamples; y >= 0; --y) rows[y] = blend(rows[y], y ? rows[y - 1] : Line{}, window.fraction_y);
}

}  // namespace droid::DROID_ISA
