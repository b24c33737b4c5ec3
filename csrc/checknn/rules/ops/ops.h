#pragma once

// What the families lend to one another, and to the screens for other devices.

#include "checknn/rules/operator.h"
#include "checknn/rules/series.h"

namespace checknn::detail::rules {

Rule integers, quantised_values, rearrangement;

// Whether a product's factors are dense, and they and its result are of one type that has parities.
bool has_one_float_type(const Call& call);

// The result is factor·curve(x). The factor may be undefined.
struct ActivationEquation {
  const Curve* curve;
  const CoarseCurve* coarse;
  at::Tensor x;
  at::Tensor factor;
};
// For a call that has run. None unless it is a plain one of an activation or its gradient.
std::optional<ActivationEquation> activation_equation(const Call& call);

// For an operator that has no kernel on the CPU, on copies there of a device's tensors.
Rule device_only;

// Gives an operator's results from other operators, or nothing. Python supplies PyTorch's own
// decompositions.
using Decompose = std::function<std::vector<at::Tensor>(const Operator&, const torch::jit::Stack&)>;
Decompose& decompositions();

}  // namespace checknn::detail::rules
