// Choosing the instruction set at run time.
//
// Every file in src/cpu is compiled once per instruction set, with DROID_ISA naming the namespace to
// define things in. Other files reach a function there like this:
//
//   namespace droid { DROID_FOR_EACH_ISA(void blur(const Image&, int threads);) }
//   DROID_DISPATCH(blur)(image, threads);
#pragma once

namespace droid {

enum class InstructionSet { baseline, avx2, avx512 };

// The best that this processor runs, unless DROID_SLAM_ISA names a lesser one.
InstructionSet instruction_set();
const char* instruction_set_name();

}  // namespace droid

#ifdef DROID_X86
#define DROID_FOR_EACH_ISA(...) \
  namespace baseline {          \
  __VA_ARGS__                   \
  }                             \
  namespace avx2 {              \
  __VA_ARGS__                   \
  }                             \
  namespace avx512 {            \
  __VA_ARGS__                   \
  }
#define DROID_DISPATCH(name)                                                       \
  (droid::instruction_set() == droid::InstructionSet::avx512 ? droid::avx512::name \
   : droid::instruction_set() == droid::InstructionSet::avx2 ? droid::avx2::name   \
                                                             : droid::baseline::name)
#else
#define DROID_FOR_EACH_ISA(...) \
  namespace baseline {          \
  __VA_ARGS__                   \
  }
#define DROID_DISPATCH(name) (droid::baseline::name)
#endif
