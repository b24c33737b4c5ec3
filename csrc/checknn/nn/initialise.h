#pragma once

// A weight and a bias, made as PyTorch's Linear and convolutions make theirs.

#include <torch/nn/init.h>
#include <torch/nn/module.h>

#include <cmath>

namespace checknn::detail {

inline void create_parameters(torch::nn::Module& module, at::IntArrayRef sizes, bool has_bias,
                              at::Tensor& weight, at::Tensor& bias) {
  weight = module.register_parameter("weight", torch::empty(sizes));
  bias = module.register_parameter("bias", has_bias ? torch::empty({sizes[0]}) : at::Tensor(),
                                   /*requires_grad=*/has_bias);
}

inline void initialise(const at::Tensor& weight, const at::Tensor& bias) {
  torch::nn::init::kaiming_uniform_(weight, /*a=*/std::sqrt(5));
  if (bias.defined()) {
    const double bound =
        1 / std::sqrt(std::get<0>(torch::nn::init::_calculate_fan_in_and_fan_out(weight)));
    torch::nn::init::uniform_(bias, -bound, bound);
  }
}

}  // namespace checknn::detail
