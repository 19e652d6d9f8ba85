#include "cpu/resample.h"

#include "cpu/image.h"

#ifdef __AVX2__
#include "cpu/shorts.h"
#endif

namespace droid::DROID_ISA {
namespace {

DROID_INLINE Ints rounded(Floats values) { return __builtin_convertvector(values + 0.5f, Ints); }

// Red in the lowest byte, then green and blue.
DROID_INLINE Ints sample_colour(const ResampleProblem& p, Floats x, Floats y) {
  Floats across, down;
  const Ints offsets = 3 * (split(y, p.height, down) * p.width + split(x, p.width, across));
  // A right pixel is the end of its word, so that no read passes the end of the image.
  const uint8_t* lower = p.image + 3 * p.width;
  const Ints corners[] = {gather_words(p.image, offsets), gather_words(p.image + 2, offsets) >> 8,
                          gather_words(lower, offsets), gather_words(lower + 2, offsets) >> 8};
  Ints colour{};
  DROID_UNROLL
  for (int shift = 0; shift < 24; shift += 8) {
    const auto along = [&](int k) {
      const Floats left = to_floats(corners[k] >> shift & 255);
      return left + across * (to_floats(corners[k + 1] >> shift & 255) - left);
    };
    const Floats top = along(0);
    colour |= rounded(top + down * (along(2) - top)) << shift;
  }
  return colour;
}

DROID_INLINE void gather_pixels(const ResampleProblem& p, int64_t first, int64_t end) {
  const Image grey{{p.image, p.height, p.width}};
  for (; first < end; first += kLanes) {
    const int count = int(std::min<int64_t>(end - first, kLanes));
    const Floats x = load(p.x + first, count), y = load(p.y + first, count);
    const Ints values = p.channels == 1 ? rounded(grey.sample(x, y)) : sample_colour(p, x, y);
    uint8_t* to = p.picture + first * p.channels;
    if (p.channels == 1) {
      for (int lane = 0; lane < count; ++lane) to[lane] = uint8_t(values[lane]);
    } else if (first + kLanes < end) {
      DROID_UNROLL
      for (int lane = 0; lane < kLanes; ++lane) {
        const int32_t word = values[lane];  // its spare byte is overwritten by the next pixel
        std::memcpy(to + 3 * lane, &word, sizeof word);
      }
    } else {
      for (int k = 0; k < 3 * count; ++k) to[k] = uint8_t(values[k / 3] >> 8 * (k % 3));
    }
  }
}

#ifdef __AVX2__
// Sixteen grey pixels, if each half of them lies within 16 columns and three rows, as under any mild lens.
DROID_INLINE bool shuffle_pixels(const ResampleProblem& p, int64_t first) {
  int lefts[2], tops[2];
  Row xs[2], ys[2];
  for (int half = 0; half < 2; ++half) {
    const float *x = p.x + first + half * kHalf, *y = p.y + first + half * kHalf;
    const float top = smaller(y[0], y[kHalf - 1]);
    if (!(x[0] >= 0 && x[0] <= float(p.width - kPitch) && top >= 0 && top < float(p.height - 2)))
      return false;
    lefts[half] = int(x[0]), tops[half] = int(top);
    xs[half] = _mm256_cvtps_epi32((_mm256_loadu_ps(x) - float(lefts[half])) * float(kSubpixels));
    ys[half] = _mm256_cvtps_epi32((_mm256_loadu_ps(y) - float(tops[half])) * float(kPixel));
  }
  const auto packed = [](const Row* halves) {
    return (Shorts)_mm256_permute4x64_epi64(_mm256_packs_epi32(halves[0], halves[1]), 0xd8);
  };
  const Shorts x = packed(xs), y = packed(ys);
  const Row outside = (Row)((x < 0) | (x > (kPitch - 1) * kSubpixels) | (y < 0) | (y > 2 * kPixel));
  if (!_mm256_testz_si256(outside, outside)) return false;

  const Across across(x >> 6, x & all(kSubpixels - 1));
  const uint8_t *low = p.image + tops[0] * p.width + lefts[0], *high = p.image + tops[1] * p.width + lefts[1];
  Shorts sum = all(kLevel / 2);
  DROID_UNROLL
  for (int row = 0; row < 3; ++row) {
    sum += times(across.read(low + row * p.width, high + row * p.width), row_share(y - all(row * kPixel)));
  }
  const Row levels = (Row)(sum >> 5);
  _mm_storeu_si128((__m128i*)(p.picture + first),
                   _mm_packus_epi16(_mm256_castsi256_si128(levels), _mm256_extracti128_si256(levels, 1)));
  return true;
}
#endif

}  // namespace

void resample(const ResampleProblem& problem) {
  const ResampleProblem p = problem;  // a copy, which the stores of bytes cannot change
  int64_t first = 0;
#ifdef __AVX2__
  for (; p.channels == 1 && first + kPitch <= p.count; first += kPitch) {
    if (!shuffle_pixels(p, first)) gather_pixels(p, first, first + kPitch);
  }
#endif
  gather_pixels(p, first, p.count);
}

}  // namespace droid::DROID_ISA
