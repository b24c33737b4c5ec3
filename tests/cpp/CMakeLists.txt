if(CMAKE_CROSSCOMPILING) # Debian's package brings the sources too.
  add_subdirectory(/usr/src/googletest googletest EXCLUDE_FROM_ALL)
else()
  find_package(GTest REQUIRED)
endif()

file(GLOB tests CONFIGURE_DEPENDS *.cpp)
add_executable(checknn_tests ${tests})
target_link_libraries(checknn_tests PRIVATE checknn::checknn GTest::gtest_main)
target_compile_options(checknn_tests PRIVATE -O0)
set_target_properties(checknn_tests PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
