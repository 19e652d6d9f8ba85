// What every binding needs: checked arrays, the device's kernels, and a place in the module.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <initializer_list>
#include <type_traits>

#include "device.h"

namespace nb = nanobind;

namespace droid {

using Array = nb::ndarray<>;

struct Half {
  uint16_t bits;
};

template <class T>
nb::dlpack::dtype dtype_of() {
  if constexpr (std::is_same_v<T, Half>) {
    return {uint8_t(nb::dlpack::dtype_code::Float), 16, 1};
  } else {
    return nb::dtype<T>();
  }
}

// In an expected shape, any length.
constexpr int64_t kAny = -1;
using Shape = std::initializer_list<int64_t>;

// The first argument of every binding. A failed check raises ValueError.
struct Call : Context {
  const Kernels* kernels;
  bool cuda_memory;

  // The data of a contiguous array of this type and shape, on the call's device.
  template <class T>
  T* data(const Array& array, const char* name, Shape shape) const {
    return static_cast<T*>(data(array, name, shape, dtype_of<T>()));
  }
  void* data(const Array& array, const char* name, Shape shape, nb::dlpack::dtype dtype) const;

  // Indices from `lowest` to `count` - 1. A GPU's kernels check them there, to spare a synchronisation.
  const int64_t* indices(const Array& array, const char* name, Shape shape, int64_t count,
                         int64_t lowest = 0) const;

  // For the kernels that only the CPU has.
  void require_host() const;

  Maps maps(const Array& array, const char* name) const;
  Scene scene(const Array& poses, const Array& disps, const Array& intrinsics) const;
  Edges edges(const Array& ii, const Array& jj, int64_t source_frames, int64_t target_frames) const;
};

// The number of cells of a map, which must fit the kernels' 32-bit arithmetic within one map.
int checked_cells(int64_t height, int64_t width);

// The pixels per cell of images of this width, for patches with these settings.
int checked_density(int64_t image_width, int64_t height, int64_t width, float sigma, int stride);

// `static const Bindings bindings([](nb::module_& module) { ... });` adds a file's functions.
struct Bindings {
  explicit Bindings(void (*define)(nb::module_&));
};

}  // namespace droid
