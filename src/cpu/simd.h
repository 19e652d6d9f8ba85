// Vectors as wide as this compilation's instruction set, on the compiler's own vector types:
// arithmetic, comparisons, `?:` and indexing work on them as on numbers.
#pragma once

#include <algorithm>
#include <cstring>
#include <utility>

#include "math/scalar.h"

namespace droid::DROID_ISA {

#if defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

using Floats = float __attribute__((vector_size(4 * kLanes)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));
using Doubles = double __attribute__((vector_size(4 * kLanes)));

template <class V>
constexpr int kLanesOf = sizeof(V) / sizeof(float);

// The first `count` values, then zeros. No alignment is needed.
template <class V = Floats>
DROID_INLINE V load(const float* from, int count = kLanesOf<V>) {
  V value;
  if (__builtin_expect(count >= kLanesOf<V>, 1)) {
    std::memcpy(&value, from, sizeof(V));
  } else {
    float padded[kLanesOf<V>] = {};
    for (int lane = 0; lane < count; ++lane) padded[lane] = from[lane];
    std::memcpy(&value, padded, sizeof(V));
  }
  return value;
}

template <class V>
DROID_INLINE void store(float* to, V value, int count = kLanesOf<V>) {
  if (__builtin_expect(count >= kLanesOf<V>, 1)) {
    std::memcpy(to, &value, sizeof(V));
  } else {
    float all[kLanesOf<V>];
    std::memcpy(all, &value, sizeof(V));
    for (int lane = 0; lane < count; ++lane) to[lane] = all[lane];
  }
}

DROID_INLINE Floats gather(const float* from, Ints index) {
  Floats values{};
  DROID_UNROLL
  for (int lane = 0; lane < kLanes; ++lane) values[lane] = from[index[lane]];
  return values;
}

template <class Pick, class V, int... kLane>
DROID_INLINE V shuffle_lanes(V a, V b, std::integer_sequence<int, kLane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pick::source(kLane)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Pick::source(kLane)...});
#endif
}

// Lane k of the result is lane Pick::source(k) of a and b laid end to end.
template <class Pick, class V>
DROID_INLINE V shuffle(V a, V b) {
  return shuffle_lanes<Pick>(a, b, std::make_integer_sequence<int, kLanesOf<V>>());
}

template <int kFirst>
struct EveryOther {
  static constexpr int source(int lane) { return 2 * lane + kFirst; }
};

template <int kFirst, int kWidth = kLanes>
struct Alternating {
  static constexpr int source(int lane) { return kFirst + lane / 2 + lane % 2 * kWidth; }
};

template <int kFirst>
struct EveryThird {
  static constexpr int source(int lane) { return (3 * lane + kFirst) % (2 * kLanes); }

  struct Rest {
    static constexpr int source(int lane) {
      return 3 * lane + kFirst < 2 * kLanes ? lane : 3 * lane + kFirst - kLanes;
    }
  };

  DROID_INLINE static Floats of(Floats a, Floats b, Floats c) {
    return shuffle<Rest>(shuffle<EveryThird>(a, b), c);
  }
};

// `count` records of kFields floats, as a vector per field.
template <int kFields>
DROID_INLINE void load_fields(const float* from, int count, Floats (&fields)[kFields]) {
  static_assert(kFields == 2 || kFields == 3);
  Floats raw[kFields];
  DROID_UNROLL
  for (int k = 0; k < kFields; ++k) raw[k] = load(from + k * kLanes, count * kFields - k * kLanes);
  if constexpr (kFields == 2) {
    fields[0] = shuffle<EveryOther<0>>(raw[0], raw[1]);
    fields[1] = shuffle<EveryOther<1>>(raw[0], raw[1]);
  } else {
    fields[0] = EveryThird<0>::of(raw[0], raw[1], raw[2]);
    fields[1] = EveryThird<1>::of(raw[0], raw[1], raw[2]);
    fields[2] = EveryThird<2>::of(raw[0], raw[1], raw[2]);
  }
}

DROID_INLINE void store_pairs(float* to, Floats first, Floats second, int count) {
  store(to, shuffle<Alternating<0>>(first, second), 2 * count);
  store(to + kLanes, shuffle<Alternating<kLanes / 2>>(first, second), 2 * count - kLanes);
}

template <int kCount, int kSpan = kLanes>
DROID_INLINE Floats fold(const Floats* vectors) {
  if constexpr (kSpan == 1) {
    return vectors[0];
  } else {
    constexpr int kHalf = kSpan / 2;
    const Floats low = fold<std::min(kCount, kHalf), kHalf>(vectors);
    Floats high{};
    if constexpr (kCount > kHalf) high = fold<kCount - kHalf, kHalf>(vectors + kHalf);
    return shuffle<EveryOther<0>>(low, high) + shuffle<EveryOther<1>>(low, high);
  }
}

// sums[k] = the sum of the lanes of vectors[k], at about two shuffles a vector.
template <int kCount>
DROID_INLINE void sum_each(const Floats* vectors, float* sums) {
  constexpr int kNow = std::min(kCount, kLanes);
  const Floats folded = fold<kNow>(vectors);
  std::memcpy(sums, &folded, kNow * sizeof(float));
  if constexpr (kCount > kLanes) sum_each<kCount - kLanes>(vectors + kLanes, sums + kLanes);
}

DROID_INLINE float sum_lanes(Floats vector) { return fold<1>(&vector)[0]; }

}  // namespace droid::DROID_ISA
