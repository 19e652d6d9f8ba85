// Vectors run along the channels. Both convolutions come down to products of a few rows of inputs with a
// panel of weights; Winograd's F(4x4, 3x3) needs a quarter as many.
#include "cpu/layers.h"

#include <vector>

#include "cpu/simd.h"
#include "runtime/parallel.h"

namespace droid::DROID_ISA {
namespace {

constexpr int kAccumulators = 12;  // of the 16 registers that AVX2 has
constexpr int kRowsPerTask = 4;
constexpr int kTile = kWinogradTile, kSpan = kWinogradSpan, kPoints = kWinogradPoints;

// A vector that is no wider than the narrow panel.
using NarrowFloats = float __attribute__((vector_size(4 * std::min(kLanes, kNarrowPanel))));

template <class V>
DROID_INLINE void finish(V value, const Ending& ending, float* output, int64_t at) {
  if (ending.relu) value = value < 0.0f ? V{} : value;
  if (ending.addend) value += load<V>(ending.addend + at);
  store(output + at, value);
}

template <class V, int kPanel>
struct Products {
  static constexpr int kWidth = kLanesOf<V>, kVectors = kPanel / kWidth, kRows = kAccumulators / kVectors;
  V sums[kRows][kVectors];

  DROID_INLINE Products() {
    DROID_UNROLL
    for (int k = 0; k < kAccumulators; ++k) sums[k / kVectors][k % kVectors] = V{};
  }

  // Adds kRows rows of `length` inputs, `pitch` apart, times the (length, kPanel) weights.
  DROID_INLINE void add(const float* inputs, int64_t pitch, const float* weights, int length) {
    for (int k = 0; k < length; ++k, ++inputs, weights += kPanel) {
      V row[kVectors];
      DROID_UNROLL
      for (int v = 0; v < kVectors; ++v) row[v] = load<V>(weights + v * kWidth);
      DROID_UNROLL
      for (int r = 0; r < kRows; ++r) {
        DROID_UNROLL
        for (int v = 0; v < kVectors; ++v) sums[r][v] += inputs[r * pitch] * row[v];
      }
    }
  }

  DROID_INLINE void write(float* to) const {
    DROID_UNROLL
    for (int k = 0; k < kAccumulators; ++k) store(to + k * kWidth, sums[k / kVectors][k % kVectors]);
  }
};

template <class V, int kPanel>
void direct_rows(const ConvolutionLayer& layer, int64_t map, int first, int rows) {
  using Block = Products<V, kPanel>;
  const LayerMaps in = layer.input, out = layer.output;
  const Ending ending = layer.ending;
  const int side = layer.side, stride = layer.stride, rim = side / 2, length = side * in.channels;

  // The input rows, between zeros that also fill the last block.
  const int64_t columns = divide_up(out.width, Block::kRows) * Block::kRows * stride + side;
  const int64_t pitch = columns * in.channels, filled = int64_t(in.width) * in.channels;
  const int padded_rows = (rows - 1) * stride + side;
  float* padded = static_cast<float*>(thread_scratch(padded_rows * pitch * sizeof(float)));
  for (int row = 0; row < padded_rows; ++row) {
    float *to = padded + row * pitch, *end = to + pitch;
    if (const int y = first * stride + row - rim; y >= 0 && y < in.height) {
      to = std::copy_n(in.data + in.offset(map, y, 0), filled, std::fill_n(to, rim * in.channels, 0.0f));
    }
    std::fill(to, end, 0.0f);
  }

  for (int channel = 0; channel < out.channels; channel += kPanel) {
    const float* weights = layer.weights + int64_t(channel) * side * length;
    for (int row = 0; row < rows; ++row) {
      for (int x = 0; x < out.width; x += Block::kRows) {
        Block block;
        const float* corner = padded + (row * pitch + int64_t(x) * in.channels) * stride;
        for (int tap = 0; tap < side; ++tap) {
          block.add(corner + tap * pitch, stride * in.channels, weights + tap * length * kPanel, length);
        }
        float sums[Block::kRows * kPanel];
        block.write(sums);
        for (int r = 0; r < std::min(Block::kRows, out.width - x); ++r) {
          const int64_t at = out.offset(map, first + row, x + r) + channel;
          for (int c = 0; c < kPanel; c += Block::kWidth) {
            finish(load<V>(sums + r * kPanel + c) + load<V>(layer.bias + channel + c), ending, out.data,
                   at + c);
          }
        }
      }
    }
  }
}

// The transforms in one dimension, for the points 0, 1, -1, 2, -2 and infinity.
template <class V>
DROID_INLINE void spread(const V (&d)[kSpan], V (&to)[kSpan]) {
  const V a = d[4] - 4.0f * d[2], b = d[3] - 4.0f * d[1], c = d[4] - d[2], e = d[3] - d[1];
  to[0] = c + 4.0f * (d[0] - d[2]), to[5] = (d[5] - d[3]) - 4.0f * e;
  to[1] = a + b, to[2] = a - b, to[3] = c + 2.0f * e, to[4] = c - 2.0f * e;
}

template <class V>
DROID_INLINE void collect(const V (&m)[kSpan], V (&to)[kTile]) {
  const V a = m[1] + m[2], b = m[1] - m[2], c = m[3] + m[4], d = m[3] - m[4];
  to[0] = m[0] + a + c, to[1] = b + 2.0f * d, to[2] = a + 4.0f * c, to[3] = b + 8.0f * d + m[5];
}

// Applies `transform` down the columns of the 6x6 that read(y, x) gives, then along the rows.
template <class V, int kSide, class Read, class Write>
DROID_INLINE void in_two_dimensions(Read read, Write write) {
  const auto transform = [](const V(&from)[kSpan], V(&to)[kSide]) __attribute__((always_inline)) {
    if constexpr (kSide == kSpan) {
      spread(from, to);
    } else {
      collect(from, to);
    }
  };
  V half[kSide][kSpan], from[kSpan], to[kSide];
  for (int x = 0; x < kSpan; ++x) {
    DROID_UNROLL
    for (int y = 0; y < kSpan; ++y) from[y] = read(y, x);
    transform(from, to);
    DROID_UNROLL
    for (int y = 0; y < kSide; ++y) half[y][x] = to[y];
  }
  for (int y = 0; y < kSide; ++y) {
    transform(half[y], to);
    DROID_UNROLL
    for (int x = 0; x < kSide; ++x) write(y, x, to[x]);
  }
}

struct Tile {
  int64_t map;
  int top, left;

  Tile(const LayerMaps& maps, int64_t index) {
    const int64_t across = divide_up(maps.width, kTile), down = divide_up(maps.height, kTile);
    map = index / (across * down);
    top = int(index / across % down) * kTile, left = int(index % across) * kTile;
  }
};

// Writes a tile's 36 rows of channels, `pitch` apart.
template <class V>
void spread_tile(const LayerMaps in, const Tile tile, float* to, int64_t pitch) {
  const int top = tile.top - 1, left = tile.left - 1;
  const int64_t corner = in.offset(tile.map, top, left), row = int64_t(in.width) * in.channels;
  const bool is_inner = top >= 0 && left >= 0 && top + kSpan <= in.height && left + kSpan <= in.width;
  for (int c = 0; c < in.channels; c += kLanesOf<V>) {
    const auto read = [&](int y, int x) {
      return load<V>(in.data + (corner + c + y * row + x * in.channels));
    };
    const auto read_or_zero = [&](int y, int x) {
      return unsigned(top + y) < unsigned(in.height) && unsigned(left + x) < unsigned(in.width) ? read(y, x)
                                                                                                : V{};
    };
    const auto write = [&](int y, int x, V value) { store(to + c + (y * kSpan + x) * pitch, value); };
    if (is_inner) {
      in_two_dimensions<V, kSpan>(read, write);
    } else {
      in_two_dimensions<V, kSpan>(read_or_zero, write);
    }
  }
}

// From a tile's 36 vectors of products, `pitch` apart, to its outputs in one vector of channels.
template <class V>
DROID_INLINE void collect_tile(const float* from, int64_t pitch, V bias, const Ending ending,
                               const LayerMaps out, const Tile tile, int channel) {
  const int64_t corner = out.offset(tile.map, tile.top, tile.left) + channel, row = out.offset(0, 1, 0);
  const int rows = out.height - tile.top, columns = out.width - tile.left;
  in_two_dimensions<V, kTile>([&](int y, int x) { return load<V>(from + (y * kSpan + x) * pitch); },
                              [&](int y, int x, V value) {
                                if (y >= rows || x >= columns) return;
                                finish(value + bias, ending, out.data, corner + y * row + x * out.channels);
                              });
}

// Few tiles at once stay in the cache; the weights of wide layers do not, and must serve more.
int tiles_per_task(int inputs) { return kAccumulators * (inputs < 48 ? 1 : inputs < 128 ? 2 : 4); }

template <class V, int kPanel>
void winograd_tiles(const ConvolutionLayer& layer, int64_t first, int count) {
  using Block = Products<V, kPanel>;
  const int inputs = layer.input.channels, rows = int(divide_up(count, Block::kRows)) * Block::kRows;
  // The extra line keeps the 36 planes from falling into the same sets of the cache.
  constexpr int kLine = 16;
  const int64_t spread_pitch = rows * inputs + kLine, product_pitch = rows * kPanel + kLine;
  float* spread =
      static_cast<float*>(thread_scratch(kPoints * (spread_pitch + product_pitch) * sizeof(float)));
  float* products = spread + kPoints * spread_pitch;

  std::vector<Tile> tiles;
  tiles.reserve(count);
  for (int k = 0; k < count; ++k) {
    const Tile tile = tiles.emplace_back(layer.input, first + k);
    const auto spread_as_fits = inputs % kLanes ? spread_tile<NarrowFloats> : spread_tile<Floats>;
    spread_as_fits(layer.input, tile, spread + k * inputs, spread_pitch);
  }
  for (int point = 0; point < kPoints && count < rows; ++point) {
    std::fill_n(spread + point * spread_pitch + count * inputs, (rows - count) * inputs, 0.0f);
  }

  for (int channel = 0; channel < layer.output.channels; channel += kPanel) {
    for (int point = 0; point < kPoints; ++point) {
      const float* weights = layer.weights + (int64_t(channel) * kPoints + point * kPanel) * inputs;
      for (int row = 0; row < rows; row += Block::kRows) {
        Block block;
        block.add(spread + point * spread_pitch + row * inputs, inputs, weights, inputs);
        block.write(products + point * product_pitch + row * kPanel);
      }
    }
    for (int k = 0; k < count; ++k) {
      for (int c = 0; c < kPanel; c += Block::kWidth) {
        collect_tile(products + k * kPanel + c, product_pitch, load<V>(layer.bias + channel + c),
                     layer.ending, layer.output, tiles[k], channel + c);
      }
    }
  }
}

template <class V, int kPanel>
void convolve_in_panels(int threads, const ConvolutionLayer& layer) {
  const LayerMaps& out = layer.output;
  if (layer.winograd) {
    const int64_t tiles = out.count * divide_up(out.height, kTile) * divide_up(out.width, kTile);
    const int64_t each = tiles_per_task(layer.input.channels);
    parallel_for(divide_up(tiles, each), threads, [&](int64_t task) {
      winograd_tiles<V, kPanel>(layer, task * each, int(std::min(each, tiles - task * each)));
    });
  } else {
    const int64_t bands = divide_up(out.height, kRowsPerTask);
    parallel_for(out.count * bands, threads, [&](int64_t task) {
      const int first = int(task % bands) * kRowsPerTask;
      direct_rows<V, kPanel>(layer, task / bands, first, std::min(kRowsPerTask, out.height - first));
    });
  }
}

template <class V>
void normalise_map(const LayerMaps maps, int64_t map, float epsilon, const Ending ending) {
  constexpr int kWidth = kLanesOf<V>;
  const int channels = maps.channels;
  // A row is summed about its first cell, and the rows in double, which keeps the digits.
  std::vector<double> sums(channels), squares(channels);
  for (int y = 0; y < maps.height; ++y) {
    for (int c = 0; c < channels; c += kWidth) {
      const float* row = maps.data + maps.offset(map, y, 0) + c;
      const V pivot = load<V>(row);
      V sum{}, square{};
      for (int x = 1; x < maps.width; ++x) {
        const V value = load<V>(row + x * channels) - pivot;
        sum += value, square += value * value;
      }
      for (int lane = 0; lane < kWidth; ++lane) {
        const double about = pivot[lane], total = sum[lane] + maps.width * about;
        sums[c + lane] += total, squares[c + lane] += square[lane] + about * (total + sum[lane]);
      }
    }
  }
  const int64_t cells = int64_t(maps.height) * maps.width;
  std::vector<float> means(channels), scales(channels);
  for (int c = 0; c < channels; ++c) {
    const double mean = sums[c] / cells, variance = std::max(squares[c] / cells - mean * mean, 0.0);
    means[c] = float(mean), scales[c] = float(1 / std::sqrt(variance + epsilon));
  }
  for (int y = 0; y < maps.height; ++y) {
    for (int c = 0; c < channels; c += kWidth) {
      const V mean = load<V>(&means[c]), scale = load<V>(&scales[c]);
      for (int64_t x = 0, at = maps.offset(map, y, 0) + c; x < maps.width; ++x, at += channels) {
        finish((load<V>(maps.data + at) - mean) * scale, ending, maps.data, at);
      }
    }
  }
}

}  // namespace

void convolve(const Context& context, const ConvolutionLayer& layer) {
  if (layer.panel == kWidePanel) return convolve_in_panels<Floats, kWidePanel>(context.threads, layer);
  convolve_in_panels<NarrowFloats, kNarrowPanel>(context.threads, layer);
}

void instance_norm(const Context& context, const LayerMaps& maps, float epsilon, const Ending& ending) {
  const auto normalise = maps.channels % kLanes ? normalise_map<NarrowFloats> : normalise_map<Floats>;
  parallel_for(maps.count, context.threads, [&](int64_t map) { normalise(maps, map, epsilon, ending); });
}

}  // namespace droid::DROID_ISA
