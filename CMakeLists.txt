cmake_minimum_required(VERSION 3.18)
project(torchsketch LANGUAGES CXX)

option(TORCHSKETCH_WERROR "Treat compiler warnings as errors" OFF)
option(TORCHSKETCH_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
option(TORCHSKETCH_BASELINE_ONLY "Leave out the AVX2 and AVX-512 kernels" OFF)
option(TORCHSKETCH_FOR_OTHER_MACHINES "Build every instruction set, and not only this processor's" OFF)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR WIN32)
  message(WARNING "The CPU kernels need GCC or Clang on Linux or macOS; building without them.")
  return()
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
string(REPLACE -O3 -O2 CMAKE_CXX_FLAGS_RELEASE "${CMAKE_CXX_FLAGS_RELEASE}")

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

# No -ffast-math: the kernels rely on NaN, infinities and compensated sums.
add_library(options INTERFACE)
target_compile_options(options INTERFACE -Wall -Wextra -fno-math-errno -ffp-contract=fast)
# GCC's garbage collector would take a tenth of the build's time.
target_compile_options(options INTERFACE $<$<CXX_COMPILER_ID:GNU>:--param=ggc-min-heapsize=524288>)
# Short loops would otherwise become calls to memset and memcpy, which are slower.
target_compile_options(options INTERFACE $<$<CXX_COMPILER_ID:GNU>:-fno-tree-loop-distribute-patterns>)
# Masks are combined with | and &, also where they are bools.
target_compile_options(options INTERFACE $<$<CXX_COMPILER_ID:Clang,AppleClang>:-Wno-bitwise-instead-of-logical>)
if(TORCHSKETCH_WERROR)
  target_compile_options(options INTERFACE -Werror)
endif()
if(TORCHSKETCH_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_compile_options(options INTERFACE ${sanitizers} -O0 -g1)
  target_compile_definitions(options INTERFACE TS_GUARD_WORKSPACE)
  target_link_options(options INTERFACE ${sanitizers})
endif()

nanobind_add_module(_native NOMINSIZE NOSTRIP NB_SUPPRESS_WARNINGS
  kernels/cpu/module.cpp kernels/cpu/calls.cpp kernels/cpu/threads.cpp kernels/cpu/real_form.cpp
  kernels/cpu/sparse.cpp kernels/cpu/elimination.cpp kernels/cpu/sparse_orders.cpp
  kernels/cpu/approximate_cholesky.cpp kernels/cpu/edge_lists.cpp kernels/cpu/watch.cpp)
target_link_libraries(_native PRIVATE options Threads::Threads)

set(instruction_sets baseline)
set(flags_avx2 -mavx2 -mfma)
set(flags_avx512 ${flags_avx2} -mavx512f -mavx512dq -mavx512vl -mavx512bw)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64"
   AND NOT TORCHSKETCH_BASELINE_ONLY)
  if(TORCHSKETCH_FOR_OTHER_MACHINES OR CMAKE_CROSSCOMPILING)
    list(APPEND instruction_sets avx2 avx512)
  else()
    include(CheckCXXSourceRuns)
    check_cxx_source_runs("int main() { return !__builtin_cpu_supports(\"avx2\"); }" has_avx2)
    check_cxx_source_runs("int main() { return !__builtin_cpu_supports(\"avx512dq\"); }" has_avx512)
    if(has_avx512)
      list(APPEND instruction_sets avx512)
    elseif(has_avx2)
      list(APPEND instruction_sets avx2)
    endif()
    # This processor then never chooses the baseline kernels, so they are built quickly.
    if(has_avx2 AND NOT TORCHSKETCH_SANITIZE)
      set(flags_baseline -Os $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized>)
    endif()
  endif()
endif()
foreach(isa ${instruction_sets})
  string(TOUPPER ${isa} name)
  set_property(SOURCE kernels/cpu/module.cpp APPEND PROPERTY COMPILE_DEFINITIONS TS_HAS_${name})
endforeach()

# Each file would spend over a second on parsing the intrinsics.
foreach(isa avx2 avx512)
  if(isa IN_LIST instruction_sets AND CMAKE_CXX_COMPILER_ID STREQUAL GNU)
    file(GENERATE OUTPUT intrinsics_${isa}.cpp CONTENT "")
    add_library(intrinsics_${isa} OBJECT ${CMAKE_CURRENT_BINARY_DIR}/intrinsics_${isa}.cpp)
    target_compile_options(intrinsics_${isa} PRIVATE ${flags_${isa}})
    target_link_libraries(intrinsics_${isa} PRIVATE options)
    target_precompile_headers(intrinsics_${isa} PRIVATE <immintrin.h>)
  endif()
endforeach()

foreach(family dense factors factors_3x3 gram inverse residual sketch graph small_graphs)
  foreach(isa ${instruction_sets})
    foreach(real float double)
      if(family STREQUAL small_graphs AND real STREQUAL float)
        continue()
      endif()
      set(target ${family}_${isa}_${real})
      add_library(${target} OBJECT kernels/cpu/${family}.cpp)
      target_compile_definitions(${target} PRIVATE TS_ISA=${isa} TS_REAL=${real} TS_KERNEL=${family}_${real})
      target_compile_options(${target} PRIVATE ${flags_${isa}})
      if(family STREQUAL factors)  # Its shortest loops have lengths that are known.
        target_compile_options(${target} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-fpeel-loops>)
      endif()
      target_link_libraries(${target} PRIVATE options)
      if(TARGET intrinsics_${isa})
        target_precompile_headers(${target} REUSE_FROM intrinsics_${isa})
      endif()
      target_sources(_native PRIVATE $<TARGET_OBJECTS:${target}>)
    endforeach()
  endforeach()
endforeach()

install(TARGETS _native LIBRARY DESTINATION torchsketch/native)
