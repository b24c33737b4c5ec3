#pragma once

// What the per-instruction-set kernels share. Everything here has internal linkage, so that the
// linker can never hand an AVX-512 copy of a function to a machine without it.

#include <ATen/cpu/vec/functional.h>
#include <ATen/cpu/vec/vec.h>

#include <type_traits>

#include "checknn/kernels/simd.h"

#if defined(CPU_CAPABILITY_AVX2) || defined(CPU_CAPABILITY_AVX512)
#define CHECKNN_HAS_AVX2
#endif

namespace checknn::detail::CPU_CAPABILITY {
namespace {

template <class T>
using Vec = at::vec::Vectorized<T>;

template <class Stored>
using Accumulator = std::conditional_t<std::is_same_v<Stored, double>, double, float>;

constexpr int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }

// Asks for memory that will be read soon. The hardware's own prefetching stops at every 4 KiB.
C10_ALWAYS_INLINE void prefetch(const void* data, int64_t bytes_ahead) {
  __builtin_prefetch(static_cast<const char*>(data) + bytes_ahead, /*rw=*/0, /*locality=*/2);
}

// Calls `function` with a null pointer to the C++ type of `dtype`.
template <class Function>
auto with_type(c10::ScalarType dtype, const Function& function) {
  switch (dtype) {
    case c10::ScalarType::Double:
      return function(static_cast<const double*>(nullptr));
    case c10::ScalarType::BFloat16:
      return function(static_cast<const c10::BFloat16*>(nullptr));
    case c10::ScalarType::Half:
      return function(static_cast<const c10::Half*>(nullptr));
    default:
      return function(static_cast<const float*>(nullptr));
  }
}

// Loads a whole vector, widening 16-bit values.
template <class Stored>
C10_ALWAYS_INLINE Vec<Accumulator<Stored>> widen(const Stored* data) {
  if constexpr (sizeof(Stored) == 2) {
    Vec<float> wide;
    at::vec::load_to_float(data, wide);
    return wide;
  } else {
    return Vec<Stored>::loadu(data);
  }
}

// Loads the first `count` lanes and zeroes the rest.
template <class Stored>
C10_ALWAYS_INLINE Vec<Accumulator<Stored>> widen(const Stored* data, int64_t count) {
  using T = Accumulator<Stored>;
  T lanes[Vec<T>::size()] = {};
  for (int64_t i = 0; i < count; ++i) {
    lanes[i] = static_cast<T>(data[i]);
  }
  return Vec<T>::loadu(lanes);
}

// Keeps the compiler from loading a vector again for each instruction that uses it.
template <class T>
C10_ALWAYS_INLINE Vec<T> in_register(const Vec<T>& vector) {
#ifdef CPU_CAPABILITY_AVX2
  if constexpr (std::is_same_v<T, float>) {
    __m256 lanes = vector;
    asm("" : "+x"(lanes));
    return lanes;
  }
#endif
  return vector;
}

// Calls `body(position, loader)` for each vector of `count` values, the last one perhaps partial.
template <class T, class Body>
C10_ALWAYS_INLINE void for_each_vector(int64_t count, const Body& body) {
  int64_t i = 0;
  for (; i + Vec<T>::size() <= count; i += Vec<T>::size()) {
    body(i, [i](const auto* data) { return widen(data + i); });
  }
  if (i < count) {
    body(i, [i, count](const auto* data) { return widen(data + i, count - i); });
  }
}

template <class T>
C10_ALWAYS_INLINE T sum_of_lanes(const Vec<T>& vector) {
#ifdef CHECKNN_HAS_AVX2
  if constexpr (std::is_same_v<T, float>) {  // ATen has a quick way for this case alone.
    return at::vec::vec_reduce_all<T>([](const Vec<T>& a, const Vec<T>& b) { return a + b; },
                                      vector);
  }
#endif
  T lanes[Vec<T>::size()];
  vector.store(lanes);
  for (int half = Vec<T>::size() / 2; half > 0; half /= 2) {
    for (int i = 0; i < half; ++i) {
      lanes[i] += lanes[i + half];
    }
  }
  return lanes[0];
}

// The same for two vectors at once, adding to out[0] and out[1].
template <class T>
C10_ALWAYS_INLINE void add_sums_of_lanes(const Vec<T>& a, const Vec<T>& b, double* out) {
#ifdef CPU_CAPABILITY_AVX2
  if constexpr (std::is_same_v<T, float>) {
    const __m256 pairs = _mm256_unpacklo_ps(a, b) + _mm256_unpackhi_ps(a, b);
    const __m128 half = _mm256_castps256_ps128(pairs) + _mm256_extractf128_ps(pairs, 1);
    _mm_storeu_pd(out, _mm_loadu_pd(out) + _mm_cvtps_pd(half + _mm_movehl_ps(half, half)));
    return;
  }
#endif
  out[0] += sum_of_lanes(a);
  out[1] += sum_of_lanes(b);
}

}  // namespace
}  // namespace checknn::detail::CPU_CAPABILITY
