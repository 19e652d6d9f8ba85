#include "bindings/call.h"

#include <stdexcept>
#include <string>

namespace droid {
namespace {

constexpr int64_t kMaxCells = int64_t(1) << 28, kMaxDensity = 64;

[[noreturn]] void refuse(const char* name, const std::string& reason) {
  throw std::invalid_argument(std::string(name) + " " + reason + ".");
}

std::string describe(const int64_t* lengths, size_t count) {
  std::string text;
  for (size_t k = 0; k < count; ++k) {
    text += (k ? ", " : "") + (lengths[k] == kAny ? "any" : std::to_string(lengths[k]));
  }
  return "(" + text + ")";
}

std::string describe(nb::dlpack::dtype dtype) {
  using Code = nb::dlpack::dtype_code;
  const Code code = Code(dtype.code);
  if (code == Code::Bool) return "bool";
  return (code == Code::Float ? "float" : code == Code::UInt ? "uint" : "int") + std::to_string(dtype.bits);
}

}  // namespace

void* Call::data(const Array& array, const char* name, Shape shape, nb::dlpack::dtype dtype) const {
  bool fits = array.ndim() == shape.size();
  for (size_t k = 0; fits && k < shape.size(); ++k) {
    fits = shape.begin()[k] == kAny || shape.begin()[k] == int64_t(array.shape(k));
  }
  if (!fits) {
    refuse(name, "must have shape " + describe(shape.begin(), shape.size()) + ", not " +
                     describe(array.shape_ptr(), array.ndim()));
  }
  if (array.dtype() != dtype) refuse(name, "must be " + describe(dtype));
  const bool here = cuda_memory
                        ? array.device_type() == nb::device::cuda::value && array.device_id() == device
                        : array.device_type() == nb::device::cpu::value ||
                              array.device_type() == nb::device::cuda_host::value;
  if (!here) refuse(name, "must be on the same device as the other arguments");
  int64_t stride = 1;
  for (size_t k = array.ndim(); k-- > 0 && array.size() > 0; stride *= array.shape(k)) {
    if (array.shape(k) > 1 && array.stride(k) != stride) refuse(name, "must be contiguous");
  }
  return array.data();
}

const int64_t* Call::indices(const Array& array, const char* name, Shape shape, int64_t count,
                             int64_t lowest) const {
  const int64_t* values = data<int64_t>(array, name, shape);
  for (size_t k = 0, size = kernels->host_memory ? array.size() : 0; k < size; ++k) {
    if (values[k] < lowest || values[k] >= count) {
      refuse(name, "names frame " + std::to_string(values[k]) + ", but there are " + std::to_string(count));
    }
  }
  return values;
}

void Call::require_host() const {
  if (cuda_memory) refuse("This kernel", "is native on the CPU only");
}

Maps Call::maps(const Array& array, const char* name) const {
  const float* values = data<float>(array, name, {kAny, kAny, kAny});
  if (!checked_cells(array.shape(1), array.shape(2))) refuse(name, "must have cells");
  return {values, int64_t(array.shape(0)), int(array.shape(1)), int(array.shape(2))};
}

Scene Call::scene(const Array& poses, const Array& disps, const Array& intrinsics) const {
  const float* maps = data<float>(disps, "disps", {kAny, kAny, kAny});
  const int64_t frames = disps.shape(0);
  checked_cells(disps.shape(1), disps.shape(2));
  return {data<float>(poses, "poses", {frames, kPoseSize}),
          maps,
          data<float>(intrinsics, "intrinsics", {4}),
          frames,
          int(disps.shape(1)),
          int(disps.shape(2))};
}

Edges Call::edges(const Array& ii, const Array& jj, int64_t source_frames, int64_t target_frames) const {
  const int64_t* sources = indices(ii, "ii", {kAny}, source_frames);
  const int64_t count = ii.shape(0);
  return {sources, indices(jj, "jj", {count}, target_frames), count};
}

int checked_cells(int64_t height, int64_t width) {
  if (height > kMaxCells || width > kMaxCells || height * width > kMaxCells) {
    refuse("A map", "may have at most " + std::to_string(kMaxCells) + " cells");
  }
  return int(height * width);
}

int checked_density(int64_t image_width, int64_t height, int64_t width, float sigma, int stride) {
  const int64_t density = width ? image_width / width : 0;
  if (std::min(height, width) < 2 || density < 1 || density > kMaxDensity || stride < 1 || !(sigma > 0)) {
    refuse("Patches", "need 2x2 cells of 1 to 64 pixels, and a positive stride and sigma");
  }
  checked_cells(density * height, density * width);
  return int(density);
}

}  // namespace droid
