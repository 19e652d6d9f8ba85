// Correlation lookup with no stored volume: only the dot products inside each window are taken.
#include "cpu/kernels.h"
#include "cpu/window.h"
#include "runtime/parallel.h"

namespace droid::DROID_ISA {
namespace {

// Neighbouring cells' windows overlap. Taking them together, a row at a time, keeps the target's
// features in the first-level cache.
constexpr int kTile = 8;

DROID_INLINE float widen(uint16_t half) {
  constexpr uint32_t kExponent = 0x7c00, kRebias = (127 - 15) << 23;
  const uint32_t magnitude = half & 0x7fffu;
  const float subnormal = float(int32_t(magnitude)) * 0x1p-24f;
  uint32_t bits, subnormal_bits;
  std::memcpy(&subnormal_bits, &subnormal, sizeof bits);
  // Masks in place of branches, so that loops over this are vectorised.
  const uint32_t small = -uint32_t((half & kExponent) == 0), infinite = -uint32_t(magnitude >= kExponent);
  bits = (magnitude << 13) + kRebias + (infinite & kRebias);
  bits = (bits & ~small) | (subnormal_bits & small) | (half & 0x8000u) << 16;
  float value;
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

// Feature vectors as float32, padded to whole vectors: in place if they are that already.
const float* as_floats(const FeatureLookup& job, const void* data, int64_t first, int64_t count, int stride,
                       float* buffer) {
  const int channels = job.channels;
  if (!job.pyramid.half && channels == stride) return static_cast<const float*>(data) + first * channels;
  for (int64_t k = 0; k < count; ++k) {
    float* to = buffer + k * stride;
    if (job.pyramid.half) {
      const uint16_t* from = static_cast<const uint16_t*>(data) + (first + k) * channels;
      for (int c = 0; c < channels; ++c) to[c] = widen(from[c]);
    } else {
      std::copy_n(static_cast<const float*>(data) + (first + k) * channels, channels, to);
    }
    std::fill(to + channels, to + stride, 0.0f);
  }
  return buffer;
}

// One feature vector's products with the 8 that follow each other from `targets` on.
template <int kStride>
DROID_INLINE void dot_products(const float* source, const float* targets, int any_stride, float* products) {
  const int stride = kStride ? kStride : any_stride;
  Floats sums[kCells] = {};
  for (int c = 0; c < stride; c += kLanes) {
    const Floats feature = load(source + c);
    DROID_UNROLL
    for (int x = 0; x < kCells; ++x) sums[x] += feature * load(targets + x * stride + c);
  }
  sum_each<kCells>(sums, products);
}

struct FeatureMap {
  const float* data;
  int height, width, stride;
};

template <int kStride>
void lookup_tile(const float* sources, int count, const FeatureMap& map, int level, const float* coords,
                 float* samples) {
  // A row of 8 that would leave the map's memory starts where it fits, and is shifted afterwards.
  const int last_start = map.height * map.width - kCells;
  float products[kTile][kCells][3 * kCells];
  int shifts[kTile][kCells], lefts[kTile], tops[kTile];
  for (int k = 0; k < count; ++k) {
    const Window window(coords + 2 * k, level);
    lefts[k] = window.left;
    tops[k] = window.left > -kCells && window.left < map.width ? window.top : map.height;
  }

  for (int row = 0; row < kCells; ++row) {
    for (int k = 0; k < count; ++k) {
      const int y = tops[k] + row;
      if (y < 0 || y >= map.height) continue;
      const int first = y * map.width + lefts[k], start = std::max(std::min(first, last_start), 0);
      shifts[k][row] = first - start;
      dot_products<kStride>(sources + k * map.stride, map.data + int64_t(start) * map.stride, map.stride,
                            products[k][row] + kCells);
    }
  }

  for (int k = 0; k < count; ++k) {
    const Line x = Line{0, 1, 2, 3, 4, 5, 6, 7} + float(lefts[k]);
    const auto inside = (x >= 0.0f) & (x < float(map.width));
    Line rows[kCells];
    DROID_UNROLL
    for (int row = 0; row < kCells; ++row) {
      const int y = tops[k] + row;
      rows[row] = Line{};
      if (y < 0 || y >= map.height) continue;
      rows[row] =
          (inside ? load<Line>(products[k][row] + kCells + shifts[k][row]) : Line{}) * kCorrelationScale;
    }
    interpolate(Window(coords + 2 * k, level), rows, samples + k * kChannels + level * kLevelChannels);
  }
}

// A stride known at compile time turns the eight addresses into constant offsets.
auto tile_kernel(int stride) {
  switch (stride) {
    case 32:
      return lookup_tile<32>;
    case 64:
      return lookup_tile<64>;
    case 128:
      return lookup_tile<128>;
    default:
      return lookup_tile<0>;
  }
}

void lookup_cells(const FeatureLookup& job, int64_t e, int begin, int end) {
  const int stride = int(divide_up(job.channels, kLanes)) * kLanes;
  int64_t areas[kLevels], buffered = kTile;
  for (int level = 0; level < kLevels; ++level) {
    areas[level] = int64_t(job.pyramid.height[level]) * job.pyramid.width[level];
    buffered += std::max<int64_t>(areas[level], kCells);
  }
  float* buffer = static_cast<float*>(thread_scratch(buffered * stride * sizeof(float)));

  FeatureMap maps[kLevels];
  for (int level = 0; level < kLevels; ++level) {
    const int64_t area = areas[level];
    const float* data =
        as_floats(job, job.pyramid.data[level], job.edges.targets[e] * area, area, stride, buffer);
    if (area < kCells) {  // too small to read a row of 8 from
      if (data != buffer) std::copy_n(data, area * stride, buffer);
      std::fill(buffer + area * stride, buffer + kCells * stride, 0.0f);
      data = buffer;
    }
    maps[level] = {data, job.pyramid.height[level], job.pyramid.width[level], stride};
    buffer += std::max<int64_t>(area, kCells) * stride;
  }

  const auto kernel = tile_kernel(stride);
  for (int cell = begin; cell < end; cell += kTile) {
    const int count = std::min(kTile, end - cell);
    const float* sources =
        as_floats(job, job.features, job.edges.sources[e] * job.cells + cell, count, stride, buffer);
    const int64_t at = e * job.cells + cell;
    for (int level = 0; level < kLevels; ++level) {
      kernel(sources, count, maps[level], level, job.coords + 2 * at, job.samples + at * kChannels);
    }
  }
}

}  // namespace

void lookup(const Context& context, const FeatureLookup& job) {
  if (job.edges.count == 0) return;
  // Edges are split only when there are too few to keep every thread busy.
  const int64_t bands = context.threads == 1 ? 1 : divide_up(2 * context.threads, job.edges.count);
  parallel_for(job.edges.count * bands, context.threads, [&](int64_t task) {
    const int64_t band = task % bands;
    lookup_cells(job, task / bands, int(job.cells * band / bands), int(job.cells * (band + 1) / bands));
  });
}

}  // namespace droid::DROID_ISA
