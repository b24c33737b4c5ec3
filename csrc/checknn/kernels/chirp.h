#pragma once

#include <cmath>
#include <cstdint>
#include <numbers>
#include <vector>

namespace checknn::detail {

// Two rows of a code for any length: each value counts alike, and no smooth or periodic error
// cancels.
template <class T>
std::vector<T> chirp(int64_t length) {
  std::vector<T> rows(2 * length);
  for (int64_t d = 0; d < length; ++d) {
    const double angle = std::numbers::pi * std::numbers::phi * static_cast<double>(d * (d + 1));
    rows[d] = static_cast<T>(std::cos(angle));
    rows[length + d] = static_cast<T>(std::sin(angle));
  }
  return rows;
}

}  // namespace checknn::detail
