// Stands in for CUDA's header.
#pragma once

#include <cmath>
#include <cstdint>

struct __half {
  uint16_t bits;
};

inline float __half2float(__half half) {
  const int exponent = half.bits >> 10 & 31, mantissa = half.bits & 1023;
  const float size = exponent == 31  ? (mantissa ? NAN : INFINITY)
                     : exponent == 0 ? std::ldexp(float(mantissa), -24)
                                     : std::ldexp(float(1024 + mantissa), exponent - 25);
  return half.bits >> 15 ? -size : size;
}

inline __half __float2half(float value) {
  const int sign = std::signbit(value) << 15;
  const float size = std::fabs(value);
  if (!(size < 65520)) return {uint16_t(sign | (std::isnan(value) ? 0x7e00 : 0x7c00))};
  const int exponent = size < 0x1p-14f ? -14 : std::ilogb(size);
  return {uint16_t(sign | (((exponent + 14) << 10) + int(std::nearbyint(std::ldexp(size, 10 - exponent)))))};
}
