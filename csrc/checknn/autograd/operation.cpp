#include "checknn/autograd/operation.h"

#include <ATen/ATen.h>

namespace checknn::detail {

std::vector<at::Tensor> those_wanted(const Operands& gradients, Mask mask) {
  std::vector<at::Tensor> wanted;
  for (const Operand of : {kInput, kWeight, kBias}) {
    if (mask.at(of)) {
      wanted.push_back(gradients[of]);
    }
  }
  return wanted;
}

SharedOperation make_operation(std::string_view name, at::IntArrayRef arguments) {
  if (name == "linear") {
    return linear_operation(/*bias_apart=*/!arguments.empty() && arguments[0] != 0);
  }
  if (name == "bmm") {
    return bmm_operation();
  }
  auto operation = name == "convolution" ? convolution_operation(arguments)
                                         : activation_operation(name, arguments);
  TORCH_CHECK_VALUE(operation, "checknn: there is no operation '", name,
                    "'. Was this graph saved by a later release?");
  return operation;
}

void require_one_dtype(const Guard& guard, const Operands& operands) {
  const auto dtype = operands.input.scalar_type();
  for (const at::Tensor* other : {&operands.weight, &operands.bias}) {
    TORCH_CHECK(!other->defined() || other->scalar_type() == dtype, "checknn: ", guard.name(),
                " needs operands of the same dtype, but got ", dtype, " and ", other->scalar_type(),
                ". Convert the input or the layer with .to(dtype).");
  }
}

}  // namespace checknn::detail
