// The per-pixel math is written once, for a type T that is a float on a GPU thread and a vector of
// neighbouring pixels on the CPU. It branches on data with `?:` alone, which works for both.
#pragma once

#include <cmath>
#include <cstdint>
#include <type_traits>

#ifdef __CUDACC__
#define DROID_INLINE __host__ __device__ __forceinline__
#else
#define DROID_INLINE inline __attribute__((always_inline))
#endif

#if defined(__CUDA_ARCH__) || (defined(__clang__) && !defined(__CUDACC__))
#define DROID_UNROLL _Pragma("unroll")
#elif defined(__CUDACC__)
#define DROID_UNROLL
#else
#define DROID_UNROLL _Pragma("GCC unroll 64")
#endif

namespace droid {

template <class T>
DROID_INLINE T splat(float value) {
  return value - T{};
}

// As std::min, std::max and std::clamp, which neither a GPU nor a vector can use.
template <class T>
DROID_INLINE T smaller(T a, T b) {
  return b < a ? b : a;
}

template <class T>
DROID_INLINE T larger(T a, T b) {
  return a < b ? b : a;
}

template <class T>
DROID_INLINE T clamped(T value, T lowest, T highest) {
  return smaller(larger(value, lowest), highest);
}

template <class T>
DROID_INLINE T square_root(T value) {
  if constexpr (std::is_arithmetic_v<T>) {
    return sqrtf(value);
  } else {
    for (unsigned lane = 0; lane < sizeof(T) / sizeof(float); ++lane) value[lane] = sqrtf(value[lane]);
    return value;
  }
}

// Rounds towards zero, within the range of an int.
template <class T>
DROID_INLINE T whole_part(T value) {
  if constexpr (std::is_arithmetic_v<T>) {
    return truncf(value);
  } else {
    return __builtin_convertvector(__builtin_convertvector(value, decltype(value < value)), T);
  }
}

// log(1 + value) for value >= 0.
template <class T>
DROID_INLINE T log_one_plus(T value) {
  if constexpr (std::is_arithmetic_v<T>) {
    return log1pf(value);
  } else {
    // Split 1 + value into 2^exponent * m with m near 1; then log m = 2 atanh((m - 1) / (m + 1)).
    using Bits = decltype(value < value);
    constexpr int kRootHalfBits = 0x3f3504f3, kMantissaBits = 23;
    const Bits bits = (Bits)(value + 1.0f);
    const Bits exponent = (bits - kRootHalfBits) >> kMantissaBits;
    const T excess = exponent == 0 ? value : (T)(bits - (exponent << kMantissaBits)) - 1.0f;
    const T s = excess / (excess + 2.0f), s2 = s * s;
    const T series = s * (2.0f + s2 * (2.0f / 3 + s2 * (2.0f / 5 + s2 * (2.0f / 7))));
    return __builtin_convertvector(exponent, T) * 0.69314718f + series;
  }
}

DROID_INLINE constexpr int64_t divide_up(int64_t count, int64_t size) { return (count + size - 1) / size; }

// Where entry (row, column), column <= row, lies in a lower triangle stored row by row.
DROID_INLINE constexpr int64_t triangle(int64_t row, int64_t column) { return row * (row + 1) / 2 + column; }

}  // namespace droid
