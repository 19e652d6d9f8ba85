# Driven by setup.py, which passes the options below and the paths of nanobind and Eigen.
cmake_minimum_required(VERSION 3.24)
project(droid_slam LANGUAGES CXX)

option(DROID_CUDA "Compile the CUDA kernels" OFF)
option(DROID_WERROR "Treat warnings as errors" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)
find_path(EIGEN_INCLUDE_DIR Eigen/SparseCore PATH_SUFFIXES include/eigen3 eigen3 NO_CACHE REQUIRED)

add_library(common INTERFACE)
target_include_directories(common INTERFACE src)
# -Wpsabi is about passing vectors between functions, which all get inlined.
target_compile_options(common INTERFACE
  "$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra;-Wno-psabi;-fno-math-errno;-ffp-contract=fast>")
set(werror "$<BOOL:${DROID_WERROR}>")
target_compile_options(common INTERFACE "$<$<AND:${werror},$<COMPILE_LANGUAGE:CXX>>:-Werror>")

set(instruction_sets baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  list(APPEND instruction_sets avx2 avx512)
  set(avx2_flags -mavx2 -mfma)
  set(avx512_flags ${avx2_flags} -mavx512f -mavx512dq -mavx512bw -mavx512vl)
  target_compile_definitions(common INTERFACE DROID_X86)
endif()

file(GLOB sources CONFIGURE_DEPENDS src/bindings/*.cpp src/runtime/*.cpp src/solver/*.cpp)
nanobind_add_module(_native NB_STATIC NOMINSIZE NB_SUPPRESS_WARNINGS ${sources})
target_include_directories(_native SYSTEM PRIVATE ${EIGEN_INCLUDE_DIR})
target_link_libraries(_native PRIVATE common Threads::Threads)

# Of an inline function that several objects hold, the linker keeps the first copy. So these come
# last, narrowest first, and no code is ever given a copy with wider instructions than its own.
file(GLOB cpu_sources CONFIGURE_DEPENDS src/cpu/*.cpp)
foreach(isa IN LISTS instruction_sets)
  add_library(cpu_${isa} STATIC ${cpu_sources})
  target_compile_definitions(cpu_${isa} PRIVATE DROID_ISA=${isa})
  target_compile_options(cpu_${isa} PRIVATE ${${isa}_flags})
  target_link_libraries(cpu_${isa} PRIVATE common)
  list(APPEND cpu_libraries cpu_${isa})
endforeach()

if(DROID_CUDA)
  enable_language(CUDA)
  file(GLOB cuda_sources CONFIGURE_DEPENDS src/cuda/*.cu)
  target_sources(_native PRIVATE ${cuda_sources})
  # The static runtime loads the driver on first use, so the module imports where there is none.
  set_target_properties(_native PROPERTIES
    CUDA_STANDARD 17 CUDA_RUNTIME_LIBRARY Static CUDA_VISIBILITY_PRESET hidden)
  target_compile_options(_native PRIVATE
    "$<$<COMPILE_LANGUAGE:CUDA>:-Xcompiler=-Wall,-Wextra>"
    "$<$<AND:${werror},$<COMPILE_LANGUAGE:CUDA>>:-Werror=all-warnings;-Xcompiler=-Werror>")
  string(REPLACE ";" " " architectures "${CMAKE_CUDA_ARCHITECTURES}")
  set_source_files_properties(src/bindings/module.cpp PROPERTIES COMPILE_DEFINITIONS
    "DROID_CUDA_BUILD=\"CUDA ${CMAKE_CUDA_COMPILER_VERSION} for ${architectures}\"")
endif()

target_link_libraries(_native PRIVATE ${cpu_libraries})
