#pragma once

// Reductions that vectorise: each lane keeps its own running value, so nothing is reordered.

#include <array>
#include <cstdint>
#include <functional>

namespace checknn::detail {

inline constexpr int64_t kLanesOfReduction = 16;

template <class T>
using Lanes = std::array<T, kLanesOfReduction>;

// Calls `step(k, lane)` for each k below `count`.
template <class Step>
void by_lanes(int64_t count, const Step& step) {
  const auto take = [&](int64_t first, int64_t lanes) {
#pragma GCC ivdep
#pragma GCC unroll 2
    for (int64_t lane = 0; lane < lanes; ++lane) {
      step(first + lane, lane);
    }
  };
  const int64_t rest = count % kLanesOfReduction;
  for (int64_t first = 0; first < count - rest; first += kLanesOfReduction) {
    take(first, kLanesOfReduction);
  }
  take(count - rest, rest);
}

template <class T, class Combine = std::plus<>>
T fold(const Lanes<T>& lanes, const Combine& combine = {}) {
  std::array<T, 4> quarters;
  for (size_t i = 0; i < 4; ++i) {
    quarters[i] = combine(combine(lanes[i], lanes[i + 8]), combine(lanes[i + 4], lanes[i + 12]));
  }
  return combine(combine(quarters[0], quarters[2]), combine(quarters[1], quarters[3]));
}

}  // namespace checknn::detail
