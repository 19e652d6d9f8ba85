#include "cuda/launch.cuh"

extern "C" const droid::Kernels* droid_cuda_kernels() {
  using namespace droid::cuda;
  static const droid::Kernels kernels{false,  reproject,      frame_distance,          depth_filter,
                                      lookup, lookup_volumes, lookup_volumes_backward, bundle_stages};
  return &kernels;
}
