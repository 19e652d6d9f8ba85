// Reading 8-bit images into vectors. Compilers do not find these instructions by themselves.
#pragma once

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "cpu/simd.h"

namespace droid::DROID_ISA {

DROID_INLINE Floats to_floats(Ints values) { return __builtin_convertvector(values, Floats); }

DROID_INLINE Floats load_bytes(const uint8_t* from) {
#if defined(__AVX512F__)
  return to_floats((Ints)_mm512_maskz_cvtepu8_epi32(0xffff, _mm_loadu_si128((const __m128i*)from)));
#elif defined(__AVX2__)
  return to_floats((Ints)_mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i*)from)));
#else
  return to_floats(Ints{from[0], from[1], from[2], from[3]});
#endif
}

// The four bytes at each offset, the first in the lowest bits.
DROID_INLINE Ints gather_words(const uint8_t* from, Ints offsets) {
#if defined(__AVX512F__)
  return (Ints)_mm512_mask_i32gather_epi32(_mm512_setzero_si512(), 0xffff, (__m512i)offsets, from, 1);
#elif defined(__AVX2__)
  return (Ints)_mm256_i32gather_epi32((const int*)from, (__m256i)offsets, 1);
#else
  Ints words{};
  for (int lane = 0; lane < kLanes; ++lane) {
    int32_t word;
    std::memcpy(&word, from + offsets[lane], sizeof(word));
    words[lane] = word;
  }
  return words;
#endif
}

}  // namespace droid::DROID_ISA
