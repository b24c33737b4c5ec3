#pragma once

// The entry points that the modules of both languages call.

#include "checknn/autograd/checked.h"

namespace checknn::detail {

// Runs an operation with autograd, autocast and checks, whatever the state of the program.
at::Tensor apply(const Site& site, const SharedOperation& operation, const Operands& operands);

// The same, writing the output over the input.
at::Tensor apply_in_place(const Site& site, const SharedOperation& operation,
                          const at::Tensor& input);

// Runs a function twice. With `in_place`, it writes over its input.
at::Tensor duplicated(Guard& guard, const std::function<at::Tensor(const at::Tensor&)>& function,
                      const at::Tensor& input, bool in_place);

// As at::matmul.
at::Tensor matmul(const Site& site, const at::Tensor& left, const at::Tensor& right);

// As at::conv1d and at::conv2d, with the arguments of convolution_operation.
inline constexpr int64_t kSamePadding = -1;
at::Tensor convolve(const Site& site, Operands operands, std::vector<int64_t> arguments);

// Any of the above by name: an operation's, with "_" after it for in place, "matmul" or "conv".
at::Tensor apply_by_name(const Site& site, std::string_view name, at::IntArrayRef arguments,
                         const Operands& operands);

// Defined with the operators' registration.
at::Tensor call_operator(const char* which, const Site& site, const Operation& operation,
                         const Operands& operands);

}  // namespace checknn::detail
