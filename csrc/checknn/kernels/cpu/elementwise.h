#pragma once

// Elementwise functions, evaluated without ATen's kernels.

#include "checknn/kernels/cpu/vector.h"

namespace checknn::detail::CPU_CAPABILITY {
namespace {

// Reads each lane's cubic: the one at table[kTerms·segment].
template <class T>
C10_ALWAYS_INLINE void look_up(const T* table, const Vec<T>& segment, Vec<T> (&terms)[kTerms]) {
  const auto start = at::vec::convert_to_int_of_same_size(segment * Vec<T>(kTerms));
#ifdef CPU_CAPABILITY_AVX2
  // Eight short loads and a transposition are several times faster than four AVX2 gathers.
  if constexpr (std::is_same_v<T, float>) {
    alignas(32) int32_t at[8];
    _mm256_store_si256(reinterpret_cast<__m256i*>(at), start);
    asm("" : "+m"(at));  // Read the indices from memory: extracting lanes is slower.
    __m256 rows[4];
    for (int i = 0; i < 4; ++i) {
      rows[i] = _mm256_loadu2_m128(table + at[i + 4], table + at[i]);
    }
    const __m256 low01 = _mm256_unpacklo_ps(rows[0], rows[1]);
    const __m256 low23 = _mm256_unpacklo_ps(rows[2], rows[3]);
    const __m256 high01 = _mm256_unpackhi_ps(rows[0], rows[1]);
    const __m256 high23 = _mm256_unpackhi_ps(rows[2], rows[3]);
    terms[0] = _mm256_shuffle_ps(low01, low23, 0x44);
    terms[1] = _mm256_shuffle_ps(low01, low23, 0xee);
    terms[2] = _mm256_shuffle_ps(high01, high23, 0x44);
    terms[3] = _mm256_shuffle_ps(high01, high23, 0xee);
    return;
  }
#endif
  for (int i = 0; i < kTerms; ++i) {
    terms[i] = at::vec::gather<sizeof(T)>(table + i, start);
  }
}

// x must be finite.
template <Shape kShape, class T>
C10_ALWAYS_INLINE Vec<T> evaluate(const T* table, const Vec<T>& x) {
  if constexpr (kShape == Shape::rectifier) {
    return x & (x > Vec<T>(0));
  } else if constexpr (kShape == Shape::step) {
    return Vec<T>(1) & (x > Vec<T>(0));
  } else {
    const Vec<T> inside = at::vec::clamp(x, Vec<T>(-kTableReach), Vec<T>(kTableReach));
    const Vec<T> segment = (inside * Vec<T>(kSegmentsPerUnit)).round();
    const Vec<T> h = at::vec::fmadd(segment, Vec<T>(T{-1} / kSegmentsPerUnit), x);
    Vec<T> terms[kTerms];
    look_up(table + int64_t{kTerms} * kTableReach * kSegmentsPerUnit, segment, terms);
    const Vec<T> quadratic = at::vec::fmadd(terms[3], h, terms[2]);
    return at::vec::fmadd(at::vec::fmadd(quadratic, h, terms[1]), h, terms[0]);
  }
}

template <Shape kShape, bool kScaled, class Stored>
unsigned compare_as(const Elements& elements, const void* table, const Margin& margin) {
  using T = Accumulator<Stored>;
  const Vec<T> zero(0);
  const Vec<T> relative(static_cast<T>(margin.relative));
  const Vec<T> per_input(static_cast<T>(margin.per_input));
  const Vec<T> absolute(static_cast<T>(margin.absolute));
  const Vec<T> floor(static_cast<T>(margin.floor));
  const auto* inputs = static_cast<const Stored*>(elements.x);
  const auto* factors = static_cast<const Stored*>(elements.factor);
  const auto* results = static_cast<const Stored*>(elements.result);
  Vec<T> all_within = zero < Vec<T>(1);  // True in every lane.
  Vec<T> all_finite = all_within;
  const auto step = [&](int64_t position, const auto& read) C10_ALWAYS_INLINE_ATTRIBUTE {
    Vec<T> x = read(inputs);
    Vec<T> poison = x * zero;  // NaN unless the operands are finite.
    Vec<T> factor(1);
    if constexpr (kScaled) {
      factor = read(factors);
      poison = at::vec::fmadd(factor, zero, poison);
    }
    const Vec<T> finite = poison == zero;
    x = x & finite;
    Vec<T> expected = evaluate<kShape>(static_cast<const T*>(table), x);
    Vec<T> allowed = at::vec::fmadd(per_input, x.abs(), absolute);
    if constexpr (kScaled) {
      expected = expected * factor;
      allowed = allowed * factor.abs();
    }
    allowed = at::vec::fmadd(relative, expected.abs(), allowed + floor);
    Vec<T> error = (read(results) - expected).abs() & finite;
    if (const int64_t left = elements.count - position; left < Vec<T>::size()) {
      error = Vec<T>::set(zero, error, left);  // The other lanes are padding.
    }
    all_within = all_within & (error <= (allowed & finite));
    all_finite = all_finite & finite;
  };
  for_each_vector<T>(elements.count, step);
  return (all_within.zero_mask() != 0 ? kBeyondMargin : 0) |
         (all_finite.zero_mask() != 0 ? kNonFiniteOperand : 0);
}

// A rectifier never has a factor, and a step always has one.
unsigned compare(const Elements& elements, Shape shape, const void* table, const Margin& margin) {
  return with_type(elements.dtype, [&]<class Stored>(const Stored*) {
    if (shape == Shape::rectifier) {
      return compare_as<Shape::rectifier, false, Stored>(elements, table, margin);
    }
    if (shape == Shape::step) {
      return compare_as<Shape::step, true, Stored>(elements, table, margin);
    }
    return elements.factor ? compare_as<Shape::table, true, Stored>(elements, table, margin)
                           : compare_as<Shape::table, false, Stored>(elements, table, margin);
  });
}

// `out` has room for `count` values rounded up to a whole vector.
void combine(const Formula& formula, const void* x, const void* y, c10::ScalarType dtype,
             int64_t count, void* out) {
  with_type(dtype, [&]<class Stored>(const Stored*) {
    using T = Accumulator<Stored>;
    const Vec<T> a(static_cast<T>(formula.a));
    const Vec<T> b(static_cast<T>(formula.b));
    const bool quotient = formula.kind == Formula::Kind::quotient;
    for_each_vector<T>(count, [&](int64_t position, const auto& read) {
      const Vec<T> first = read(static_cast<const Stored*>(x));
      const Vec<T> second = read(static_cast<const Stored*>(y));
      if (quotient) {
        (first / at::vec::fmadd(a, second.sqrt(), b)).store(static_cast<T*>(out) + position);
      } else {
        const Vec<T> sum = at::vec::fmadd(a, second, first);
        (sum * sum).store(static_cast<T*>(out) + position);
      }
    });
  });
}

}  // namespace
}  // namespace checknn::detail::CPU_CAPABILITY
