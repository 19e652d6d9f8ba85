// The weights and errors of matches, and the priors of disparities. A frame index out of range gives NaN.
#include <cstring>

#include "cuda/reduce.cuh"
#include "math/matches.h"

namespace droid::cuda {
namespace {

__global__ void weigh_kernel(Matches matches, Maps trust, bool both_ends, float scale) {
  const int64_t e = blockIdx.x, source = matches.edges.sources[e], target = matches.edges.targets[e];
  const bool known = in_range(source, trust.count) && in_range(target, trust.count);
  const int cells = trust.height * trust.width;
  for (int cell = first_cell(); cell < cells; cell += cell_stride()) {
    const int64_t at = e * cells + cell;
    float share = known ? trust.values[source * cells + cell] : NAN;
    if (known && both_ends) {
      const float* there = trust.values + target * cells;
      share = smaller(share, at_cell(there, matches.targets + 2 * at, trust.height, trust.width));
    }
    for (int k = 0; k < 3; ++k) matches.information[3 * at + k] *= share * scale;
  }
}

__global__ void errors_kernel(ErrorProblem p) {
  const int64_t at = int64_t(blockIdx.x) * kThreads + threadIdx.x;
  if (at >= p.cells) return;
  const MatchError<float> error(p.targets[2 * at] - p.coords[2 * at],
                                p.targets[2 * at + 1] - p.coords[2 * at + 1], p.information + 3 * at);
  p.squared[at] = p.in_front[at] ? error.squared : 1, p.weight[at] = error.weight;
}

// Integers in the order of the floats that they stand for.
__device__ __forceinline__ uint32_t key_of(float value) {
  uint32_t bits;
  memcpy(&bits, &value, sizeof bits);
  return bits >> 31 ? ~bits : bits | 1u << 31;
}

__device__ __forceinline__ float value_of(uint32_t key) {
  const uint32_t bits = key >> 31 ? key & ~(1u << 31) : ~key;
  float value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

// By a whole warp, which finds the largest value that counts one bit at a time.
__device__ __forceinline__ float typical_disparity(const float* map, int height, int width) {
  const int columns = int(divide_up(width, kTypicalStride)),
            sampled = int(divide_up(height, kTypicalStride)) * columns;
  const float wanted = float(typical_count(sampled));
  uint32_t last = 0;
  float below = 0, sum = 0;  // of the values under `last`
  for (uint32_t bit = 1u << 31; bit; bit >>= 1) {
    float count = 0, total = 0;
    for (int k = int(threadIdx.x % kWarpSize); k < sampled; k += kWarpSize) {
      const float value = orderable(map[kTypicalStride * (k / columns * width + k % columns)]);
      if (key_of(value) < (last | bit)) count += 1, total += value;
    }
    count = warp_sum(count), total = warp_sum(total);
    if (count < wanted) last |= bit, below = count, sum = total;
  }
  return (sum + (wanted - below) * value_of(last)) / wanted;
}

__global__ void typical_kernel(Maps disps, float* typical) {
  const int64_t k = int64_t(blockIdx.x) * kWarps + threadIdx.x / kWarpSize;
  if (k >= disps.count) return;
  const float value =
      typical_disparity(disps.values + k * disps.height * disps.width, disps.height, disps.width);
  if (threadIdx.x % kWarpSize == 0) typical[k] = value;
}

__device__ __forceinline__ int reflected(int at, int size) { return at < 0 ? 1 : at < size ? at : size - 2; }

__global__ void prior_kernel(PriorProblem p) {
  const int height = p.disps.height, width = p.disps.width, cells = height * width;
  const int64_t k = blockIdx.x, row = p.rows[k];
  if (!in_range(row, p.disps.count)) {
    for (int cell = first_cell(); cell < cells; cell += cell_stride()) {
      p.prior[k * cells + cell] = p.weight[k * cells + cell] = NAN;
    }
    return;
  }
  const float* map = p.disps.values + row * cells;
  const float typical = typical_disparity(map, height, width), full = p.strength / (typical * typical);
  for (int cell = first_cell(); cell < cells; cell += cell_stride()) {
    const int u = cell % width, v = cell / width;
    float across[3];
    DROID_UNROLL
    for (int line = 0; line < 3; ++line) {
      const float* from = map + reflected(v + line - 1, height) * width;
      across[line] = median(from[reflected(u - 1, width)], from[u], from[reflected(u + 1, width)]);
    }
    p.prior[k * cells + cell] = larger(median(across[0], across[1], across[2]), kMinDisparity);
    p.weight[k * cells + cell] = full * p.trust[row * cells + cell];
  }
}

}  // namespace

void weigh_matches(const Context& context, const Matches& matches, const Maps& trust, bool both_ends,
                   float scale) {
  Stream(context).launch(weigh_kernel, matches.edges.count, parts_for(trust.height * trust.width), matches,
                         trust, both_ends, scale);
}

void match_errors(const Context& context, const ErrorProblem& p) {
  Stream(context).launch(errors_kernel, divide_up(p.cells, kThreads), 1, p);
}

void typical_disparities(const Context& context, const Maps& disps, float* typical) {
  Stream(context).launch(typical_kernel, divide_up(disps.count, kWarps), 1, disps, typical);
}

void median_prior(const Context& context, const PriorProblem& p) {
  Stream(context).launch(prior_kernel, p.count, 1, p);
}

}  // namespace droid::cuda
