#pragma once

// What the screens for attention and for its gradients share.

#include "checknn/kernels/attention.h"

namespace checknn::detail {

// Thresholds, in roundoffs. ATen's exponential is allowed 20, and a score errs by a few of its
// operands' norms. Both that and a 16-bit rounding lie six standard deviations out.
inline constexpr double kPerWeight = 48;
inline constexpr double kPerScore = 4;
inline constexpr double kPerNarrowRounding = 2.5;
// Beyond this, a score has too few bits left for its weight to be judged.
inline constexpr double kMostWeightError = 0.01;

template <class Stored>
C10_ALWAYS_INLINE const Stored* row_of(const at::Tensor& tensor, int64_t batch, int64_t head,
                                       int64_t position) {
  const auto strides = tensor.strides();
  return static_cast<const Stored*>(tensor.const_data_ptr()) + batch * strides[0] +
         head * strides[1] + position * strides[2];
}

}  // namespace checknn::detail
