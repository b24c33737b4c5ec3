# Defines checknn::torch: the CPU libraries of LibTorch and their headers.
#
# find_package(Torch) is not used, because for a CUDA build it fails without the CUDA toolkit, which
# checknn does not need. LibTorch is looked for under CMAKE_PREFIX_PATH, then under
# CHECKNN_TORCH_HINT, and then in the Python environment.

if(TARGET checknn::torch)
  return()
endif()

set(_prefixes "${TORCH_INSTALL_PREFIX}")
foreach(_prefix IN LISTS CMAKE_PREFIX_PATH)
  list(APPEND _prefixes "${_prefix}" "${_prefix}/../..") # torch.utils.cmake_prefix_path is share/cmake.
endforeach()
find_path(CHECKNN_TORCH_ROOT include/ATen/ATen.h PATHS ${_prefixes} ${CHECKNN_TORCH_HINT} NO_DEFAULT_PATH)

if(NOT CHECKNN_TORCH_ROOT)
  find_package(Python COMPONENTS Interpreter QUIET)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import importlib.util as u; print(u.find_spec('torch').submodule_search_locations[0])"
    OUTPUT_VARIABLE _package OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  find_path(CHECKNN_TORCH_ROOT include/ATen/ATen.h PATHS "${_package}" NO_DEFAULT_PATH)
endif()
if(NOT CHECKNN_TORCH_ROOT)
  message(FATAL_ERROR "checknn: LibTorch was not found. Run `pip install torch`, or add its folder "
                      "to CMAKE_PREFIX_PATH.")
endif()

file(STRINGS "${CHECKNN_TORCH_ROOT}/share/cmake/Torch/TorchConfigVersion.cmake" _version
     REGEX "set\\(PACKAGE_VERSION \"")
string(REGEX MATCH "[0-9]+\\.[0-9]+" CHECKNN_TORCH_VERSION "${_version}")
if(CHECKNN_TORCH_VERSION VERSION_LESS 2.13)
  message(FATAL_ERROR "checknn needs torch 2.13 or later, but ${CHECKNN_TORCH_ROOT} holds "
                      "${CHECKNN_TORCH_VERSION}.")
endif()

add_library(checknn::torch INTERFACE IMPORTED)
target_include_directories(checknn::torch INTERFACE "${CHECKNN_TORCH_ROOT}/include"
                           "${CHECKNN_TORCH_ROOT}/include/torch/csrc/api/include")
foreach(_name c10 torch_cpu)
  target_link_libraries(checknn::torch INTERFACE
    "${CHECKNN_TORCH_ROOT}/lib/${CMAKE_SHARED_LIBRARY_PREFIX}${_name}${CMAKE_SHARED_LIBRARY_SUFFIX}")
endforeach()
