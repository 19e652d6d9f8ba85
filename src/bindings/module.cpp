#include <vector>

#include "bindings/call.h"
#include "cpu/kernels.h"

namespace droid {
namespace {

constexpr const char* kCapsuleName = "droid_slam.Kernels";

auto& definitions() {
  static std::vector<void (*)(nb::module_&)> all;
  return all;
}

const Kernels* cpu_kernels() {
#define DROID_CPU_KERNEL(Result, name, ...) DROID_DISPATCH(name),
  static const Kernels kernels{true, DROID_KERNELS(DROID_CPU_KERNEL)};
  return &kernels;
}

}  // namespace

Bindings::Bindings(void (*define)(nb::module_&)) { definitions().push_back(define); }

}  // namespace droid

NB_MODULE(_native, module) {
  using namespace droid;
  // Graphs held by a daemon thread or a traceback at exit are no leak.
  nb::set_leak_warnings(false);

  module.attr("instruction_set") = instruction_set_name();
  module.attr("cpu_kernels") = nb::capsule(cpu_kernels(), kCapsuleName);
#ifdef DROID_CUDA_BUILD
  module.attr("cuda_kernels") = nb::capsule(droid_cuda_kernels(), kCapsuleName);
  module.attr("cuda_build") = DROID_CUDA_BUILD;
#else
  module.attr("cuda_kernels") = nb::none();
  module.attr("cuda_build") = nb::none();
#endif

  // `device` is a GPU's index, or -1 for host memory.
  nb::class_<Call>(module, "Call")
      .def("__init__", [](Call* self, nb::capsule kernels, int threads, int device, std::uintptr_t stream) {
        new (self)
            Call{{threads, device, stream}, static_cast<Kernels*>(kernels.data(kCapsuleName)), device >= 0};
      });
  for (auto define : definitions()) define(module);
}
