#include "cuda/launch.cuh"

extern "C" const droid::Kernels* droid_cuda_kernels() {
#define DROID_CUDA_KERNEL(Result, name, ...) droid::cuda::name,
  static const droid::Kernels kernels{false, DROID_KERNELS(DROID_CUDA_KERNEL)};
  return &kernels;
}
