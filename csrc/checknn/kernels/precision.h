#pragma once

#include <c10/core/ScalarType.h>

#include <limits>

namespace checknn::detail {

// The limits of a floating-point type, from which every tolerance is derived.
struct Precision {
  double roundoff;  // The largest relative error of one rounding.
  double tiny;      // The largest absolute error of one underflow, flushed to zero or not.
  double largest;
};

constexpr bool is_checkable(c10::ScalarType dtype) {
  return dtype == c10::kFloat || dtype == c10::kDouble || dtype == c10::kBFloat16 ||
         dtype == c10::kHalf;
}

// The type in which sums and parities of `dtype` are formed.
constexpr c10::ScalarType accumulator_of(c10::ScalarType dtype) {
  return dtype == c10::kDouble ? c10::kDouble : c10::kFloat;
}

constexpr Precision precision_of(c10::ScalarType dtype) {
  switch (dtype) {
    case c10::kDouble:
      return {0x1p-53, 0x1p-1022, std::numeric_limits<double>::max()};
    case c10::kBFloat16:
      return {0x1p-8, 0x1p-126, 0x1.fep127};
    case c10::kHalf:
      return {0x1p-11, 0x1p-24, 65504};
    default:
      return {0x1p-24, 0x1p-126, std::numeric_limits<float>::max()};
  }
}

// Calls `function` with a zero of the C++ type of accumulator_of(dtype).
template <class Function>
auto with_accumulator(c10::ScalarType dtype, const Function& function) {
  return dtype == c10::kDouble ? function(0.0) : function(0.0F);
}

inline constexpr double kInfinity = std::numeric_limits<double>::infinity();

constexpr double square(double value) { return value * value; }

}  // namespace checknn::detail
