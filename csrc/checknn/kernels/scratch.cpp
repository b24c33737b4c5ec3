#include "checknn/kernels/scratch.h"

#include <array>
#include <vector>

namespace checknn::detail {

double* tile_scratch(int64_t count) {
  thread_local std::vector<double> scratch;
  scratch.assign(count, 0.0);
  return scratch.data();
}

std::byte* line_scratch(int64_t bytes) {
  struct alignas(64) CacheLine : std::array<std::byte, 64> {};
  thread_local std::vector<CacheLine> scratch;
  if (const size_t needed = bytes / sizeof(CacheLine) + 1; scratch.size() < needed) {
    scratch.resize(needed);
  }
  return reinterpret_cast<std::byte*>(scratch.data());
}

}  // namespace checknn::detail
