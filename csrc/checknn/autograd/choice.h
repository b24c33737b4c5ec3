#pragma once

#include <ATen/core/Tensor.h>

namespace checknn::detail {

// The last bits of matmul and linear depend on the product that they come to, and each release of
// PyTorch chooses in its own way.
enum class Chosen : uint8_t { mm, addmm, bmm };

// Asks PyTorch, by running the function on tensors without values. Both give none for symbolic
// shapes.
std::optional<Chosen> chosen_by_matmul(const at::Tensor& left, const at::Tensor& right);
std::optional<Chosen> chosen_by_linear(const at::Tensor& input, const at::Tensor& weight,
                                       bool weight_needs_gradient, bool has_bias);

}  // namespace checknn::detail
