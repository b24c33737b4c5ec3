#include "checknn/kernels/scratch.h"

#include <algorithm>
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
  // A convolution's weight gradient can need as much as a batch of images. That is not for keeping.
  constexpr size_t kMostKept = (size_t{4} << 20) / sizeof(CacheLine);
  const size_t needed = bytes / sizeof(CacheLine) + 1;
  if (scratch.size() < needed || scratch.size() > std::max(needed, kMostKept)) {
    scratch = std::vector<CacheLine>(needed);
  }
  return reinterpret_cast<std::byte*>(scratch.data());
}

}  // namespace checknn::detail
