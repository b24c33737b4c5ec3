#pragma once

// A convolution is a product whose left operand is made of patches, and so are both its gradients.
// The code runs across channels in all three.

#include "checknn/rules/parity.h"

namespace checknn::detail {

// One call, with one to three axes, as at::convolution takes it.
struct Convolved {
  const at::Tensor& input;
  const at::Tensor& weight;
  at::IntArrayRef stride;
  at::IntArrayRef padding;
  at::IntArrayRef dilation;
  int64_t groups = 1;
  bool transposed = false;
  at::IntArrayRef output_padding = {};

  void check_output(const Result& output, const at::Tensor& bias, Weights& weights) const;
  void check_input_gradient(const Result& gradient, const at::Tensor& grad, Weights& weights) const;
  void check_weight_gradient(const Result& gradient, const at::Tensor& grad) const;
  static void check_bias_gradient(const Result& gradient, const at::Tensor& grad);
};

}  // namespace checknn::detail
