#pragma once

#include <ATen/Context.h>

namespace checknn::detail {

// The roundoff of the narrower type to which a backend may round the operands of a float32 result.
struct OperandRoundoff {
  double permitted = 0;  // By the user's settings.
  double expected = 0;   // Zero if the device has no arithmetic of that type.

  bool operator==(const OperandRoundoff&) const = default;
};

OperandRoundoff float32_operand_roundoff(const at::Tensor& result, at::Float32Op kind);

}  // namespace checknn::detail
