// Operations on one tensor, element by element.

#include <ATen/ATen.h>

#include "checknn/autograd/operation.h"
#include "checknn/rules/activations.h"

namespace checknn::detail {
namespace {

class Activation final : public Operation {
 public:
  Activation(const ActivationDefinition& definition, Method method)
      : Operation(std::string(definition.name), {static_cast<int64_t>(method)},
                  {.saves_output = definition.saves_output, .method = CheckMethod::recomputed}),
        definition_(definition),
        method_(method) {}

  std::string_view forward_operator(const Operands& /*operands*/) const override {
    return definition_.operators[0];
  }
  std::string_view backward_operator(Operand /*of*/) const override {
    return definition_.operators[1];
  }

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

// Stands in a compiled graph where a check cannot, so that the gap is counted.
class Gap final : public Operation {
 public:
  Gap() : Operation("gap", {}, {.method = CheckMethod::unchecked}) {}

  std::string_view forward_operator(const Operands& /*operands*/) const override { return {}; }
  std::string_view backward_operator(Operand /*of*/) const override { return {}; }

  at::Tensor forward(const Operands& operands) const override { return operands.input.clone(); }

  Operands backward(const at::Tensor& grad, const Operands& /*saved*/,
                    Mask /*mask*/) const override {
    return {grad.clone()};
  }

  void check_forward(const Result& output, const Operands& /*operands*/,
                     Weights& /*weights*/) const override {
    output.guard.skip("an activation without a series in a compiled or traced graph");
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

}  // namespace checknn::detail
