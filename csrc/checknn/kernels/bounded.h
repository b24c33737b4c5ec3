#pragma once

// Numbers that carry their own rounding error. A formula written with them yields its tolerance
// along with its value, so no rule has to derive one.

#include <limits>

#include "checknn/kernels/functions.h"

namespace checknn::detail {

// A sound kernel's result lies within a few times size·roundoff of the value.
template <class T>
struct Bounded {
  T value;
  T size = 0;

  // A kernel may round a scalar argument to its tensors' type.
  static Bounded constant(double number) {
    return {static_cast<T>(number), std::abs(static_cast<T>(number))};
  }

  // Each term counts in full, since a kernel may multiply out (x − mean)·scale.
  friend Bounded operator+(Bounded a, Bounded b) {
    return {a.value + b.value, a.size + b.size + std::abs(a.value) + std::abs(b.value)};
  }
  friend Bounded operator*(Bounded a, Bounded b) {
    const T product = a.value * b.value;
    return {product, a.size * std::abs(b.value) + b.size * std::abs(a.value) + std::abs(product)};
  }
  friend Bounded operator/(Bounded a, Bounded b) {
    const T inverse = 1 / b.value;
    const T quotient = std::abs(a.value * inverse);
    return {a.value * inverse, (a.size + b.size * quotient) * std::abs(inverse) + quotient};
  }
  friend Bounded operator-(Bounded a) { return {-a.value, a.size}; }
  friend Bounded operator-(Bounded a, Bounded b) { return a + -b; }

  friend Bounded operator+(Bounded a, double b) { return a + constant(b); }
  friend Bounded operator-(Bounded a, double b) { return a - constant(b); }
  friend Bounded operator*(Bounded a, double b) { return a * constant(b); }
  friend Bounded operator/(Bounded a, double b) { return a / constant(b); }
  friend Bounded operator-(double a, Bounded b) { return constant(a) - b; }
  friend Bounded operator/(double a, Bounded b) { return constant(a) / b; }

  // a − b, where every kernel subtracts first.
  friend Bounded difference(Bounded a, Bounded b) {
    return {a.value - b.value, a.size + b.size + std::abs(a.value - b.value)};
  }

  friend Bounded abs(Bounded a) { return {std::abs(a.value), a.size}; }

  friend Bounded sqrt(Bounded a) {
    const T root = std::sqrt(a.value);
    return {root, (a.size == 0 ? 0 : a.size / (2 * root)) + root};
  }

  friend Bounded exp(Bounded a) {
    // Kernels flush a result to zero at slightly different places.
    constexpr T kUnderflow = std::numeric_limits<T>::min() / std::numeric_limits<T>::epsilon();
    const T power = exponential(a.value);
    return {power, (power == 0 ? 0 : power * (a.size + 1)) + kUnderflow};
  }

  friend Bounded log(Bounded a) {
    const T logarithm = std::log(a.value);
    return {logarithm, a.size / a.value + std::abs(logarithm)};
  }

  // Either may be rounded to the result's type.
  friend Bounded choose(bool first, Bounded a, Bounded b) {
    const T value = first ? a.value : b.value;
    return {value, (first ? a.size : b.size) + std::abs(value)};
  }
  friend Bounded choose(bool first, Bounded a, double b) { return choose(first, a, constant(b)); }

  // Both pass a NaN on, as ATen's do.
  friend Bounded larger(Bounded a, Bounded b) {
    return choose((a.value > b.value) | std::isnan(a.value), a, b);
  }
  friend Bounded smaller(Bounded a, Bounded b) { return -larger(-a, -b); }
};

}  // namespace checknn::detail
