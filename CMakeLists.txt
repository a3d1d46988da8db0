cmake_minimum_required(VERSION 3.18...3.31)

# The kernels use the vector types of GCC and Clang, and GCC for Windows misaligns those on the stack.
string(CONCAT needs_clang "On Windows, onnx2mesh is built with clang++. Install LLVM and the C++ workload of Visual "
                          "Studio's Build Tools, put LLVM's bin folder on PATH, and unset CXX.")
if(CMAKE_HOST_WIN32 AND NOT DEFINED ENV{CXX})
  find_program(CMAKE_CXX_COMPILER clang++)
  if(NOT CMAKE_CXX_COMPILER)
    message(FATAL_ERROR "${needs_clang}")
  endif()
endif()
project(onnx2mesh LANGUAGES CXX)

option(ONNX2MESH_WERROR "Treat warnings as errors" OFF)
option(ONNX2MESH_STANDALONE "Build tests/cpu/standalone.cpp, which needs no Python, in place of the module" OFF)
set(ONNX2MESH_SANITIZE "" CACHE STRING "A value for -fsanitize, such as address,undefined")

# clang-cl would ignore the flag that keeps the rounding as it is written.
if(WIN32 AND (MSVC OR NOT CMAKE_CXX_COMPILER_ID MATCHES "Clang"))
  message(FATAL_ERROR "${needs_clang}")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
find_package(Threads REQUIRED)
include(CheckCXXSymbolExists)

# No contraction: the same vertex must round the same way wherever the compiler inlines it.
set(flags -Wall -Wextra -Wshadow -ffp-contract=off -fno-math-errno)
if(CMAKE_CXX_COMPILER_ID MATCHES "Clang")
  # Hot loops join conditions with & and | so that they do not branch.
  list(APPEND flags -Wno-bitwise-instead-of-logical -Wno-unknown-warning-option)
else()
  # Notes on how older compilers passed arguments on ARM.
  list(APPEND flags -Wno-psabi)
endif()
if(ONNX2MESH_WERROR)
  list(APPEND flags -Werror)
endif()
if(ONNX2MESH_SANITIZE)
  list(APPEND flags -g -fsanitize=${ONNX2MESH_SANITIZE} -fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS)
  add_link_options(-fsanitize=${ONNX2MESH_SANITIZE})
endif()

include_directories(onnx2mesh)
file(GLOB_RECURSE sources CONFIGURE_DEPENDS onnx2mesh/cpu/*.cpp)
list(FILTER sources EXCLUDE REGEX "simd/loops")
if(ONNX2MESH_STANDALONE)
  list(FILTER sources EXCLUDE REGEX "cpu/bindings/")
  add_executable(_native tests/cpu/standalone.cpp ${sources})
  set_target_properties(_native PROPERTIES OUTPUT_NAME standalone)
else()
  find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})
  find_package(nanobind CONFIG REQUIRED)
  # nanobind uses the stable ABI from Python 3.12 on.
  nanobind_add_module(_native STABLE_ABI NOMINSIZE NOSTRIP NB_SUPPRESS_WARNINGS ${sources})
  install(TARGETS _native LIBRARY DESTINATION onnx2mesh/cpu)
  install(DIRECTORY models/ DESTINATION onnx2mesh/examples FILES_MATCHING PATTERN "*.onnx" PATTERN __pycache__ EXCLUDE)
endif()
target_compile_options(_native PRIVATE ${flags})
if(WIN32)
  target_compile_definitions(_native PRIVATE NOMINMAX _CRT_SECURE_NO_WARNINGS)
endif()
target_link_libraries(_native PRIVATE Threads::Threads)

# Other packages load libstdc++, whose symbols would replace some of a shared libc++'s, and an exception would abort.
check_cxx_symbol_exists(_LIBCPP_VERSION cstddef uses_libcxx)
if(uses_libcxx AND CMAKE_SYSTEM_NAME STREQUAL "Linux")
  target_link_options(_native PRIVATE -static-libstdc++ LINKER:--exclude-libs,ALL)
endif()

function(add_simd_level name)
  add_library(${name} OBJECT onnx2mesh/cpu/simd/loops.cpp)
  target_compile_definitions(${name} PRIVATE O2M_SIMD_TABLE=${name}_loops)
  target_compile_options(${name} PRIVATE ${flags} ${ARGN})
  target_link_libraries(_native PRIVATE ${name})
endfunction()

add_simd_level(baseline)
# The compiler knows the target. CMake's own variable is the host's when a Mac builds for the other architecture.
check_cxx_symbol_exists(__x86_64__ "" targets_x86)
if(targets_x86)
  add_simd_level(avx2 -mavx2 -mfma)
  add_simd_level(avx512 -mavx512f -mavx512dq -mavx512vl -mfma)
  target_compile_definitions(_native PRIVATE O2M_X86)
endif()
