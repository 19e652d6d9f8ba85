#include "runtime/dispatch.h"

#include <cstdlib>
#include <cstring>

namespace droid {
namespace {

constexpr const char* kNames[] = {"baseline", "avx2", "avx512"};

InstructionSet best_supported() {
#ifdef DROID_X86
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    const bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                        __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
    return avx512 ? InstructionSet::avx512 : InstructionSet::avx2;
  }
#endif
  return InstructionSet::baseline;
}

InstructionSet choose() {
  const InstructionSet best = best_supported();
  const char* wanted = std::getenv("DROID_SLAM_ISA");
  for (int lesser = 0; wanted && lesser < int(best); ++lesser) {
    if (std::strcmp(wanted, kNames[lesser]) == 0) return InstructionSet(lesser);
  }
  return best;
}

}  // namespace

InstructionSet instruction_set() {
  static const InstructionSet chosen = choose();
  return chosen;
}

const char* instruction_set_name() { return kNames[int(instruction_set())]; }

}  // namespace droid
