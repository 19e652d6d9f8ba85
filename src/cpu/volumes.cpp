// Correlation lookup in stored volumes, and its gradient.
#include "cpu/kernels.h"
#include "cpu/window.h"
#include "runtime/parallel.h"

namespace droid::DROID_ISA {
namespace {

constexpr int kCellsPerTask = 128;
constexpr int kPrefetchAhead = 4;

template <class Visit>
void for_each_window(const Context& context, const VolumeLookup& job, Visit visit) {
  parallel_for(divide_up(job.cells, kCellsPerTask), context.threads, [&](int64_t task) {
    const int64_t end = std::min(job.cells, (task + 1) * kCellsPerTask);
    for (int64_t cell = task * kCellsPerTask; cell < end; ++cell) {
      for (int level = 0; level < kLevels; ++level) {
        visit(cell, level, Window(job.coords + 2 * cell, level),
              job.samples + cell * kChannels + level * kLevelChannels);
      }
    }
  });
}

}  // namespace

void lookup_volumes(const Context& context, const VolumeLookup& job) {
  for_each_window(context, job, [&](int64_t cell, int level, const Window& window, float* samples) {
    const int height = job.volumes.height[level], width = job.volumes.width[level];
    const int64_t area = int64_t(height) * width;
    const float* volume = static_cast<const float*>(job.volumes.data[level]);
    const Line x = Line{0, 1, 2, 3, 4, 5, 6, 7} + float(window.left);
    const auto inside = (x >= 0.0f) & (x < float(width));
    const bool overlaps = window.left > -kCells && window.left < width;

    Line rows[kCells];
    DROID_UNROLL
    for (int k = 0; k < kCells; ++k) {
      const int y = window.top + k;
      rows[k] = Line{};
      if (!overlaps || y < 0 || y >= height) continue;
      const int64_t first = cell * area + int64_t(y) * width + window.left;
      if (first >= 0 && first + kCells <= job.cells * area) {
        // The lanes beyond the map's sides read its other rows, and are masked.
        rows[k] = inside ? load<Line>(volume + first) : Line{};
        __builtin_prefetch(volume + first + kPrefetchAhead * (area + 1));
      } else {
        float cells[kCells];
        for (int lane = 0; lane < kCells; ++lane) cells[lane] = inside[lane] ? volume[first + lane] : 0;
        rows[k] = load<Line>(cells);
      }
    }
    interpolate(window, rows, samples);
  });
}

void lookup_volumes_backward(const Context& context, const VolumeLookup& job) {
  for_each_window(context, job, [&](int64_t cell, int level, const Window& window, const float* samples) {
    const int height = job.volumes.height[level], width = job.volumes.width[level];
    const int64_t area = int64_t(height) * width;
    float* map = static_cast<float*>(job.volumes.data[level]) + cell * area;
    std::fill_n(map, area, 0.0f);

    Line rows[kCells];
    spread(window, samples, rows);
    const int left = std::max(window.left, 0), right = std::min(window.left + kCells, width);
    for (int y = std::max(window.top, 0); y < std::min(window.top + kCells, height); ++y) {
      const Line& row = rows[y - window.top];
      if (right - left == kCells) {
        store(map + y * width + left, row);
      } else {
        for (int x = left; x < right; ++x) map[y * width + x] = row[x - window.left];
      }
    }
  });
}

}  // namespace droid::DROID_ISA
