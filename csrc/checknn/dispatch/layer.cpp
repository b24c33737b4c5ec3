#include "checknn/dispatch/layer.h"

#include <ATen/autocast_mode.h>
#include <torch/csrc/autograd/function.h>
#include <torch/csrc/autograd/graph_task.h>

namespace checknn::detail {
namespace {

using Kind = LayerCall::Kind;
using Role = LayerCall::Role;

// Hugging Face's Conv1D stores its weight as inputs × outputs.
constexpr std::string_view kTransposedLinear = "transposed linear";

Kind kind_of(std::string_view name) {
  if (name == "linear" || name == kTransposedLinear) {
    return Kind::linear;
  }
  if (name == "matmul" || name == "bmm") {
    return Kind::matmul;
  }
  return name.starts_with("conv") ? Kind::convolution : Kind::activation;
}

bool has_sizes(const at::Tensor& tensor) {
  return tensor.defined() && tensor.layout() == at::kStrided && !tensor.is_nested() &&
         !tensor.unsafeGetTensorImpl()->has_symbolic_sizes_strides();
}

LayerCall layer_call_of(const Operation& operation, const Operands& operands) {
  LayerCall layer{.kind = kind_of(operation.name)};
  const auto& [input, weight, bias] = operands;
  if (layer.kind == Kind::activation) {
    const int64_t method = operation.arguments.empty() ? 0 : operation.arguments[0];
    layer.method = static_cast<Method>(
        operation.name.starts_with("tanh") ? std::clamp<int64_t>(method, 0, 2) : 0);
  } else if (layer.kind != Kind::convolution && has_sizes(input) && has_sizes(weight) &&
             weight.dim() == 2 && input.dim() > 0 && input.numel() > 0) {
    const int64_t outputs_axis = operation.name == "linear" ? 0 : 1;
    const int64_t rows = input.numel() / input.size(-1);
    layer.input_sizes = operation.name == kTransposedLinear ? at::DimVector{rows, input.size(-1)}
                                                            : at::DimVector(input.sizes());
    layer.outputs = weight.size(outputs_axis);
    layer.is_input_column_major = input.stride(-1) == rows && rows > 1;
    layer.is_weight_column_major = weight.stride(outputs_axis) == 1;
  }
  return layer;
}

// The parameter that `part` is a slice or a transposition of, or else `part` itself. Any base that
// is far larger is some flat buffer, which holds other layers too.
at::Tensor whole_of(const at::Tensor& part) {
  constexpr int64_t kMostParts = 3;
  at::Tensor base = part.is_view() ? at::Tensor(part._base()) : part;
  const bool fits = base.scalar_type() == part.scalar_type() && is_readable(base) &&
                    base.is_alias_of(part) && base.numel() <= kMostParts * part.numel();
  return fits ? base : part;
}

// A weight that checked operators have just computed is guarded as their result.
void begin_guarding(Guard& guard, std::string_view name, const at::Tensor& tensor) {
  Stored& stored = guard.slot(name).value;
  if (!tensor.defined() || tensor.numel() == 0 || is_held(tensor, &stored) ||
      !is_checkable(tensor)) {
    return;
  }
  const Unlocked unlocked;
  const bool is_parameter = tensor.is_leaf() && tensor.requires_grad();
  if (is_parameter || !find_result(tensor) || stored.is_sealed()) {
    const Unobserved unobserved;
    Backend::of(tensor).verify({guard.shared_from_this(), &stored, whole_of(tensor)}, {});
  }
}

// The node of a product computes its operands' gradients in the order of their names: `mat1` and
// `mat2` for addmm, which has a third operand, and otherwise `mat2` and `self`.
Role role_of_gradient(const torch::autograd::Node& node) {
  thread_local std::pair<int, uint64_t> half_done{-1, 0};
  const size_t operands = node.num_outputs();
  if (operands < 2) {
    return Role::none;
  }
  const bool wants_input = node.task_should_compute_output(operands - 2);
  if (wants_input != node.task_should_compute_output(operands - 1)) {
    return wants_input ? Role::input_gradient : Role::weight_gradient;
  }
  const std::pair now(torch::autograd::get_current_graph_task_id(), node.sequence_nr());
  const bool is_second = half_done == now;
  half_done = is_second ? std::pair<int, uint64_t>(-1, 0) : now;
  return is_second == (operands == 2) ? Role::input_gradient : Role::weight_gradient;
}

}  // namespace

Frame frame_for_layer(Guard& guard, const Operation& operation, const Operands& operands,
                      bool has_own_weights) {
  Frame frame = frame_for_module(guard.shared_from_this(), /*always_checks=*/true);
  frame.layer = layer_call_of(operation, operands);
  frame.has_weights = frame.layer.has_weights();
  frame.is_module = Scope::innermost() != nullptr && Scope::innermost()->is_module;
  if (frame.has_weights && has_own_weights && frame.reach == Reach::all) {
    begin_guarding(guard, "weight", operands.weight);
    begin_guarding(guard, "bias", operands.bias);
  }
  return frame;
}

void keep_for_backward(Guard& guard, const at::Tensor& output) {
  using torch::autograd::variable_list;
  struct Keeper final : torch::autograd::FunctionPreHook {
    std::shared_ptr<Guard> guard;

    variable_list operator()(const variable_list& grads) override { return grads; }
    void compiled_args(torch::dynamo::autograd::CompiledNodeArgs& /*args*/) const override {}
  };
  const Frame* around = Scope::innermost();
  if (at::GradMode::is_enabled() && (around == nullptr || !around->is_module) && output.grad_fn()) {
    auto keeper = std::make_unique<Keeper>();
    keeper->guard = guard.shared_from_this();
    output.grad_fn()->add_pre_hook(std::move(keeper));
  }
}

void explain_failure(const Guard& guard, const Operation& operation, const Operands& operands) {
  const auto& [input, weight, bias] = operands;
  if (!has_sizes(input) || !has_sizes(weight) || !is_readable(input) || !is_readable(weight)) {
    return;
  }
  TORCH_CHECK(operation.name != "linear" || weight.dim() != 2 ||
                  (input.dim() > 0 && input.sizes().back() == weight.size(1)),
              "checknn: ", guard.name(), " takes ", weight.size(1),
              " features in the last dimension, but the input's shape is ", input.sizes(),
              ", so the shapes cannot be multiplied. Reshape the input or resize the layer.");
  TORCH_CHECK(
      operation.name != "matmul" || (input.dim() > 0 && weight.dim() > 0 &&
                                     input.size(-1) == weight.size(weight.dim() > 1 ? -2 : 0)),
      "checknn: matmul: the shapes ", input.sizes(), " and ", weight.sizes(),
      " cannot be multiplied. The first's last dimension must equal the second's last but one.");
  const int64_t axes = weight.dim() - 2;
  TORCH_CHECK(operation.name != "conv" || input.dim() == axes + 1 || input.dim() == axes + 2,
              "checknn: Conv", axes, "d takes an input of ", axes + 2, " dimensions, or ", axes + 1,
              " without a batch, but the input's shape is ", input.sizes());
  const auto device = input.device().type();
  const bool casts =
      at::autocast::is_autocast_available(device) && at::autocast::is_autocast_enabled(device);
  TORCH_CHECK(casts || weight.scalar_type() == input.scalar_type(), "checknn: ", guard.name(),
              " needs operands of the same dtype, but got ", input.scalar_type(), " and ",
              weight.scalar_type(), ". Convert the input or the layer with .to(dtype).");
}

Role role_of(const Operator& op, const Frame& frame) {
  const Kind kind = frame.layer.kind;
  const bool is_own =
      kind == Kind::activation ? op.checks.rule == rules::activation : op.multiply_adds != nullptr;
  if (kind == Kind::none) {
    return Role::none;
  }
  if (frame.stage != Stage::backward) {
    return is_own ? Role::output : Role::none;
  }
  if (!is_own) {
    return kind == Kind::linear && op.family == "sum" ? Role::bias_gradient : Role::none;
  }
  const auto node = torch::autograd::get_current_node();
  return node && (kind == Kind::linear || kind == Kind::matmul) ? role_of_gradient(*node)
                                                                : Role::input_gradient;
}

}  // namespace checknn::detail
