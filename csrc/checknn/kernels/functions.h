#pragma once

// Elementary functions without branches, tables or ATen, so that loops over them vectorise.

#include <bit>
#include <cmath>
#include <cstdint>
#include <numbers>

namespace checknn::detail {

inline double exponential(double x) { return std::exp(x); }

// eˣ = 2ⁿ·eʳ with |r| ≤ ln 2 / 2, where the Taylor series to r⁶ errs by two roundings. Results
// below the normal range are zero, and those above 2¹²⁷ may be infinite.
inline float exponential(float x) {
  constexpr float kLeast = -87.3F;
  constexpr float kMost = 88.7F;
  constexpr float kRounder = 0x1.8p23F + 127;  // Leaves n + 127 in the low bits.
  constexpr float kLn2High = 0.693359375F;     // Its products with n are exact.
  constexpr auto kLn2Low = static_cast<float>(std::numbers::ln2 - kLn2High);
  const float rounded = (x > kMost ? kMost : x) * std::numbers::log2e_v<float> + kRounder;
  const float n = rounded - kRounder;
  const float r = (x - n * kLn2High) - n * kLn2Low;
  const float tail = 1.F / 6 + r * (1.F / 24 + r * (1.F / 120 + r * (1.F / 720)));
  const float series = 1 + r * (1 + r * (0.5F + r * tail));
  const auto power = std::bit_cast<float>(std::bit_cast<uint32_t>(rounded) << 23);
  return x < kLeast ? 0 : series * power;
}

}  // namespace checknn::detail
