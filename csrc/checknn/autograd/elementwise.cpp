// Operations on one tensor, element by element.

#include <ATen/ATen.h>
#include <torch/csrc/autograd/autograd.h>

#include "checknn/autograd/activations.h"
#include "checknn/autograd/operation.h"

namespace checknn::detail {
namespace {

class Activation final : public Operation {
 public:
  Activation(const ActivationDefinition& definition, Method method)
      : Operation(std::string(definition.name), {static_cast<int64_t>(method)},
                  {.saves_output = definition.saves_output}),
        definition_(definition),
        method_(method) {}

  at::Tensor forward(const Operands& operands) const override {
    return definition_.forward(operands.input);
  }

  Operands backward(const at::Tensor& grad, const Operands& saved, Mask /*mask*/) const override {
    return {definition_.backward(grad, saved.input)};
  }

  void check_forward(const Result& output, const Operands& operands,
                     Weights& /*weights*/) const override {
    check_elementwise(output,
                      {definition_.value, operands.input, {}, method_, &definition_.coarse_value});
  }

  std::shared_ptr<Encoding> check_gradient(Operand /*of*/, const Result& gradient,
                                           const at::Tensor& grad, const Operands& saved,
                                           Weights& /*weights*/,
                                           bool /*wants_parities*/) const override {
    check_elementwise(gradient,
                      {definition_.slope, saved.input, grad, method_, &definition_.coarse_slope});
    return nullptr;
  }

 private:
  const ActivationDefinition& definition_;
  Method method_;
};

class Duplicated final : public Operation {
 public:
  explicit Duplicated(std::function<at::Tensor(const at::Tensor&)> function)
      : Operation("duplicated", {}, {.is_builtin = false}), function_(std::move(function)) {}

  bool consults_autograd(const Operands& /*operands*/) const override { return true; }

  at::Tensor forward(const Operands& operands) const override {
    const at::Tensor output = function_(operands.input);
    const bool aliases = is_checkable(output) && output.is_alias_of(operands.input);
    return aliases ? output.clone() : output;
  }

  Operands backward(const at::Tensor& grad, const Operands& saved, Mask /*mask*/) const override {
    const bool create_graph = at::GradMode::is_enabled();
    const at::AutoGradMode recording(true);
    const at::Tensor input = create_graph ? saved.input : saved.input.detach().requires_grad_();
    const at::Tensor output = forward({input});
    if (!output.requires_grad()) {
      return {at::zeros_like(input)};
    }
    const at::Tensor gradient =
        torch::autograd::grad({output}, {input}, {grad}, create_graph, create_graph)[0];
    return {is_checkable(gradient) && gradient.is_alias_of(grad) ? gradient.clone() : gradient};
  }

  void check_forward(const Result& output, const Operands& /*operands*/,
                     Weights& /*weights*/) const override {
    check_by_rerun(output);
  }

  std::shared_ptr<Encoding> check_gradient(Operand /*of*/, const Result& gradient,
                                           const at::Tensor& /*grad*/, const Operands& /*saved*/,
                                           Weights& /*weights*/,
                                           bool /*wants_parities*/) const override {
    check_by_rerun(gradient);
    return nullptr;
  }

 private:
  std::function<at::Tensor(const at::Tensor&)> function_;
};

// Stands in a compiled graph where a check cannot, so that the gap is counted.
class Gap final : public Operation {
 public:
  Gap() : Operation("gap", {}, {}) {}

  at::Tensor forward(const Operands& operands) const override { return operands.input.clone(); }

  Operands backward(const at::Tensor& grad, const Operands& /*saved*/,
                    Mask /*mask*/) const override {
    return {grad.clone()};
  }

  void check_forward(const Result& output, const Operands& /*operands*/,
                     Weights& /*weights*/) const override {
    output.guard.skip("an activation by duplication in a compiled or traced graph");
  }

  std::shared_ptr<Encoding> check_gradient(Operand /*of*/, const Result& gradient,
                                           const at::Tensor& /*grad*/, const Operands& saved,
                                           Weights& weights,
                                           bool /*wants_parities*/) const override {
    check_forward(gradient, saved, weights);
    return nullptr;
  }
};

}  // namespace

SharedOperation activation_operation(std::string_view name, at::IntArrayRef arguments) {
  if (name == "gap") {
    return std::make_shared<Gap>();
  }
  const auto method = arguments.empty() ? Method::taylor : static_cast<Method>(arguments[0]);
  const ActivationDefinition* definition = find_activation(name, method);
  return definition ? std::make_shared<Activation>(*definition, method) : nullptr;
}

SharedOperation duplicated_operation(std::function<at::Tensor(const at::Tensor&)> function) {
  return std::make_shared<Duplicated>(std::move(function));
}

}  // namespace checknn::detail
