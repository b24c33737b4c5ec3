# A project of its own:
#   cmake -S examples/cpp -B build/example -DCMAKE_PREFIX_PATH=<where checknn is installed>
cmake_minimum_required(VERSION 3.24)
project(checknn_example LANGUAGES CXX)

if(NOT TARGET checknn::checknn)
  find_package(checknn REQUIRED)
endif()
find_package(ZLIB REQUIRED) # To read the data.

add_executable(train train.cpp)
target_link_libraries(train PRIVATE checknn::checknn ZLIB::ZLIB)
