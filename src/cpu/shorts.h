// Reading 8-bit images in 16-bit fixed point, for AVX2: sixteen pixels at once, with byte shuffles in place
// of gathers. Values are 32nds of a grey level, and positions along a row 64ths of a pixel.
#pragma once

#include "cpu/bytes.h"

namespace droid::DROID_ISA {

using Row = __m256i;
using Shorts = int16_t __attribute__((vector_size(sizeof(Row))));

constexpr int kPitch = 16, kHalf = kPitch / 2;
constexpr int kLevel = 32, kSubpixels = 64, kPixel = 256;  // the last is the unit of offsets
constexpr Shorts kColumns = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};

DROID_INLINE Shorts times(Shorts a, Shorts share) { return (Shorts)_mm256_mulhrs_epi16((Row)a, (Row)share); }
DROID_INLINE Row add_products(Row sums, Shorts a, Shorts b) {
  return _mm256_add_epi32(sums, _mm256_madd_epi16((Row)a, (Row)b));
}
DROID_INLINE Shorts all(int value) { return (Shorts)_mm256_set1_epi16(int16_t(value)); }
DROID_INLINE Shorts halves(int low, int high) {
  return (Shorts)_mm256_blend_epi32((Row)all(low), (Row)all(high), 0xf0);
}
DROID_INLINE int nearest(float value) { return _mm_cvtss_si32(_mm_set_ss(value)); }

// The sums of eight vectors' lanes.
DROID_INLINE __m256 totals(const Row (&sums)[8]) {
  const auto pair = [&](int k) {
    return _mm256_hadd_ps(_mm256_cvtepi32_ps(sums[k]), _mm256_cvtepi32_ps(sums[k + 1]));
  };
  const __m256 low = _mm256_hadd_ps(pair(0), pair(2)), high = _mm256_hadd_ps(pair(4), pair(6));
  return _mm256_blend_ps(low, high, 0xf0) + _mm256_permute2f128_ps(low, high, 0x21);
}

// Reads between the pixels of 16 bytes of an image's row, giving 64ths of a grey level.
struct Across {
  Row pairs, shares;

  DROID_INLINE Across(Shorts pixels, Shorts subpixels) {
    const Shorts last = all(kPitch - 1), zero{};
    const auto within = [&](Shorts at) {
      return (Shorts)_mm256_min_epi16(_mm256_max_epi16((Row)at, (Row)zero), (Row)last);
    };
    pairs = (Row)(within(pixels) | within(pixels + 1) << 8);
    shares = (Row)((kSubpixels - subpixels) | subpixels << 8);
  }

  DROID_INLINE Shorts read(const uint8_t* low, const uint8_t* high) const {
    const Row bytes = _mm256_loadu2_m128i((const __m128i*)high, (const __m128i*)low);
    return (Shorts)_mm256_maddubs_epi16(_mm256_shuffle_epi8(bytes, pairs), shares);
  }
};

// How much a row counts, halved, for positions that lie so many 256ths of a pixel below it.
DROID_INLINE Shorts row_share(Shorts below) {
  return (Shorts)_mm256_subs_epu16((Row)all(kPixel), _mm256_abs_epi16((Row)below)) << 6;
}

}  // namespace droid::DROID_ISA
