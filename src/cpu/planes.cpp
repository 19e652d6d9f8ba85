// The windows are separable: sums along the rows, then down the columns. A vector holds neighbouring fits.
#include "cpu/planes.h"

#include "cpu/simd.h"
#include "runtime/parallel.h"

namespace droid::DROID_ISA {
namespace {

// Weighted sums along a row of 1, x, x^2, the disparity d, x d and d^2.
struct RowSums {
  Floats one, x, xx, d, xd, dd;
};

void fit_columns(const PlaneProblem& p, int64_t frame, int first) {
  const int height = p.disps.height, width = p.disps.width, count = std::min(kLanes, p.fits_across - first);
  const size_t windows = size_t(kReaches) * width;
  auto* across = static_cast<Floats(*)[kPowers]>(
      thread_scratch(windows * kPowers * sizeof(Floats) + size_t(kReaches) * height * sizeof(RowSums)));
  auto* rows = reinterpret_cast<RowSums*>(across + windows);
  for (int reach = 0; reach < kReaches; ++reach) {
    for (int power = 0; power < kPowers; ++power) {
      const float* window = p.across + ((power * kReaches + reach) * int64_t(p.fits_across) + first) * width;
      for (int u = 0; u < width; ++u) {
        Floats fits{};
        for (int lane = 0; lane < count; ++lane) fits[lane] = window[lane * width + u];
        across[reach * width + u][power] = fits;
      }
    }
    for (int v = 0; v < height; ++v) {
      const int64_t start = (frame * height + v) * width;
      RowSums sums{};
      for (int u = 0; u < width; ++u) {
        const float w = p.weights[start + u], d = p.disps.values[start + u], wd = w * d;
        const Floats* by = across[reach * width + u];
        sums.one += w * by[0], sums.x += w * by[1], sums.xx += w * by[2];
        sums.d += wd * by[0], sums.xd += wd * by[1], sums.dd += wd * d * by[0];
      }
      rows[reach * height + v] = sums;
    }
  }

  const int64_t per_power = int64_t(kReaches) * p.fits_down * height;
  for (int fit = 0; fit < p.fits_down; ++fit) {
    Floats total{}, x{}, y{}, xx{}, xy{}, yy{}, mean{}, along_x{}, along_y{}, square{};
    for (int reach = 0; reach < kReaches; ++reach) {
      const float* by = p.down + (reach * int64_t(p.fits_down) + fit) * height;
      for (int v = 0; v < height; ++v) {
        const RowSums& row = rows[reach * height + v];
        const float w = by[v], wy = by[per_power + v], wyy = by[2 * per_power + v];
        total += w * row.one, x += w * row.x, y += wy * row.one;
        xx += w * row.xx, xy += wy * row.x, yy += wyy * row.one;
        mean += w * row.d, along_x += w * row.xd, along_y += wy * row.d, square += w * row.dd;
      }
    }
    x /= total, y /= total, mean /= total;
    xx = xx / total - x * x + p.slope_damping, yy = yy / total - y * y + p.slope_damping,
    xy = xy / total - x * y;
    along_x = along_x / total - mean * x, along_y = along_y / total - mean * y;
    const Floats determinant = xx * yy - xy * xy;
    const Floats by_x = (yy * along_x - xy * along_y) / determinant,
                 by_y = (xx * along_y - xy * along_x) / determinant;
    const Floats plane = mean - x * by_x - y * by_y;
    const Floats variance = square / total - mean * mean - by_x * along_x - by_y * along_y;
    float* to = p.fits + (frame * p.fits_down + fit) * p.fits_across + first;
    store(to, clamped(plane, mean / p.max_extrapolation, mean * p.max_extrapolation), count);
    store(to + p.disps.count * p.fits_down * p.fits_across, larger(variance, Floats{}), count);
  }
}

}  // namespace

void fit_planes(const Context& context, const PlaneProblem& p) {
  const int64_t cells = p.disps.count * p.disps.height * p.disps.width;
  parallel_for(p.disps.count, threads_worth_waking(context.threads, cells), [&](int64_t frame) {
    for (int first = 0; first < p.fits_across; first += kLanes) fit_columns(p, frame, first);
  });
}

}  // namespace droid::DROID_ISA
