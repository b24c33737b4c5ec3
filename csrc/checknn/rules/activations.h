#pragma once

#include "checknn/rules/series.h"

namespace checknn::detail {

// All that there is to say about one activation. activations.cpp holds the list.
struct ActivationDefinition {
  std::string_view name;
  bool saves_output;
  at::Tensor (*forward)(const at::Tensor& input);
  at::Tensor (*backward)(const at::Tensor& grad, const at::Tensor& saved);
  at::Tensor& (*in_place)(at::Tensor& input);  // May be null.
  std::array<std::string_view, 2> operators;   // Of the forward and the backward pass.
  Curve value;
  Curve slope;  // As a function of what is saved.
  CoarseCurve coarse_value = {};
  CoarseCurve coarse_slope = {};
};

// Null for an unknown name.
const ActivationDefinition* find_activation(std::string_view name, Method method);

}  // namespace checknn::detail
