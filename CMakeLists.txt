cmake_minimum_required(VERSION 3.18)
project(nfsense LANGUAGES CXX)

option(NFSENSE_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

if(NFSENSE_SANITIZE)
  add_compile_options(-O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

set(NATIVE nfsense_core/encoding/native)
# Never -ffast-math: range reduction depends on the order of additions.
set(OPTIONS -Wall -Wextra -ffp-contract=fast -fno-math-errno)

nanobind_add_module(_native NOMINSIZE
  ${NATIVE}/module.cpp
  ${NATIVE}/dispatch.cpp
  ${NATIVE}/direct_sum.cpp
  ${NATIVE}/gridding.cpp
  ${NATIVE}/tree/bindings.cpp
  ${NATIVE}/tree/bisection.cpp
  ${NATIVE}/tree/fit.cpp
  ${NATIVE}/tree/parts.cpp
  ${NATIVE}/tree/passes.cpp
  ${NATIVE}/tree/segment.cpp
)
target_compile_options(_native PRIVATE ${OPTIONS})
target_link_libraries(_native PRIVATE Threads::Threads)

# The kernels are written once and compiled once for each instruction set.
function(add_kernels name lanes)
  add_library(${name} OBJECT ${NATIVE}/kernels/kernels.cpp)
  target_compile_definitions(${name} PRIVATE NFSENSE_KERNELS=${name} NFSENSE_LANES=${lanes})
  target_compile_options(${name} PRIVATE ${OPTIONS} ${ARGN})
  target_sources(_native PRIVATE $<TARGET_OBJECTS:${name}>)
endfunction()

add_kernels(baseline 4)

# CMAKE_SYSTEM_PROCESSOR names the host, which on macOS need not be the target.
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" TARGET_IS_X86_64)
if(TARGET_IS_X86_64)
  add_kernels(avx2 8 -mavx2 -mfma)
  add_kernels(avx512 16 -mavx512f -mavx512dq -mavx512vl -mfma -mprefer-vector-width=512)
  target_compile_definitions(_native PRIVATE NFSENSE_X86_64)
endif()

install(TARGETS _native LIBRARY DESTINATION nfsense_core/encoding)
