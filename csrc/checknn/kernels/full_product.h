#pragma once

#include <ATen/core/Tensor.h>

#include "checknn/kernels/simd.h"

namespace checknn::detail {

// Every row of `left` times every line, in float64, and one more row with each line's squared norm.
// `left` is contiguous, and of the lines' accumulator's type.
at::Tensor full_product(const at::Tensor& left, const Lines& right);

}  // namespace checknn::detail
