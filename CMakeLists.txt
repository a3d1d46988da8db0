cmake_minimum_required(VERSION 3.18...3.31)
project(onnx2mesh LANGUAGES CXX)

option(ONNX2MESH_WERROR "Treat warnings as errors" OFF)
set(ONNX2MESH_SANITIZE "" CACHE STRING "A value for -fsanitize, such as address,undefined")

if(CMAKE_CXX_COMPILER_ID STREQUAL "MSVC")
  message(FATAL_ERROR "onnx2mesh needs GCC 12 or later, or Clang: its kernels use their vector types.")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

# No contraction: the same vertex must round the same way wherever the compiler inlines it.
set(flags -Wall -Wextra -Wshadow -ffp-contract=off -fno-math-errno)
if(ONNX2MESH_WERROR)
  list(APPEND flags -Werror)
endif()
if(ONNX2MESH_SANITIZE)
  list(APPEND flags -g -fsanitize=${ONNX2MESH_SANITIZE} -fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS)
  add_link_options(-fsanitize=${ONNX2MESH_SANITIZE})
endif()

file(GLOB sources CONFIGURE_DEPENDS onnx2mesh/cpu/*.cpp)
list(FILTER sources EXCLUDE REGEX "simd_loops")
nanobind_add_module(_native NOMINSIZE NOSTRIP NB_SUPPRESS_WARNINGS ${sources})
target_compile_options(_native PRIVATE ${flags})
target_link_libraries(_native PRIVATE Threads::Threads)

function(add_simd_level name)
  add_library(${name} OBJECT onnx2mesh/cpu/simd_loops.cpp)
  target_compile_definitions(${name} PRIVATE O2M_SIMD_TABLE=${name}_loops)
  target_compile_options(${name} PRIVATE ${flags} ${ARGN})
  target_link_libraries(_native PRIVATE ${name})
endfunction()

add_simd_level(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_simd_level(avx2 -mavx2 -mfma)
  add_simd_level(avx512 -mavx512f -mavx512dq -mavx512vl -mfma)
  target_compile_definitions(_native PRIVATE O2M_X86)
endif()

install(TARGETS _native LIBRARY DESTINATION onnx2mesh/cpu)
