// Sampling 8-bit images at any position.
#pragma once

#include "cpu/bytes.h"
#include "math/patch.h"

namespace droid::DROID_ISA {

// The pixel before `at` on an axis of `size` pixels, and how far it is to the next. Repeats the border.
DROID_INLINE Ints split(Floats at, int size, Floats& fraction) {
  at = at > 0.0f ? at : 0.0f;
  at = at < float(size - 1) ? at : float(size - 1);
  Ints whole = __builtin_convertvector(at, Ints);
  whole = whole < size - 2 ? whole : size - 2;
  fraction = at - to_floats(whole);
  return whole;
}

struct Image : patch::Picture {
  // Bilinear, repeating the border.
  DROID_INLINE Floats sample(Floats x, Floats y) const {
    Floats across, down;
    const Ints offsets = split(y, height, down) * width + split(x, width, across);
    // The lower pair is the end of its word, so that no read passes the end of the image.
    const Ints upper = gather_words(pixels, offsets), lower = gather_words(pixels + width - 2, offsets) >> 16;
    const auto blend = [&](Ints pair) {
      const Floats left = to_floats(pair & 255);
      return left + across * (to_floats(pair >> 8 & 255) - left);
    };
    const Floats top = blend(upper);
    return top + down * (blend(lower) - top);
  }
};

}  // namespace droid::DROID_ISA
