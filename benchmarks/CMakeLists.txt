find_package(ZLIB REQUIRED)

add_executable(overhead overhead.cpp)
target_include_directories(overhead PRIVATE ${PROJECT_SOURCE_DIR}/examples/cpp)
target_link_libraries(overhead PRIVATE checknn::checknn ZLIB::ZLIB)
