// S = YWᵀ + b, and the batched product of two activations.

#include <ATen/ATen.h>
#include <ATen/TensorUtils.h>
#include <ATen/ops/as_strided_native.h>

#include "checknn/autograd/choice.h"
#include "checknn/autograd/operation.h"
#include "checknn/rules/parity.h"

namespace checknn::detail {
namespace {

constexpr c10::DispatchKeySet kPlainCpu{c10::DispatchKey::CPU, c10::DispatchKey::AutogradCPU,
                                        c10::DispatchKey::ADInplaceOrView,
                                        c10::DispatchKey::AutocastCPU};

Matrices transposed_rows_of(const at::Tensor& tensor) {
  return Matrices::rows_of(tensor).transposed();
}

c10::SymDimVector folded_sizes(const at::Tensor& tensor, int64_t kept) {
  const auto sizes = tensor.sym_sizes();
  c10::SymDimVector folded{1};
  for (int64_t axis = 0; axis < tensor.dim(); ++axis) {
    if (axis < tensor.dim() - kept) {
      folded[0] *= sizes[axis];
    } else {
      folded.push_back(sizes[axis]);
    }
  }
  return folded;
}

// Whether the tensor, with its leading dimensions folded into one, is a column-major matrix.
bool is_column_major(const at::Tensor& tensor) {
  const auto sizes = folded_sizes(tensor, 1);
  const auto strides =
      tensor.dim() == 2
          ? c10::SymDimVector(tensor.sym_strides().begin(), tensor.sym_strides().end())
          : at::detail::computeStride(tensor.sym_sizes(), tensor.sym_strides(), sizes);
  return strides && (*strides)[0] == 1 && (*strides)[1] == sizes[0];
}

bool is_row_major(const at::Tensor& matrix) {
  return matrix.sym_stride(1) == 1 && matrix.sym_stride(0) == matrix.sym_size(1);
}

// Whether its strides are those of a new tensor, even along dimensions of one.
bool is_packed(const at::Tensor& tensor) {
  for (int64_t axis = 0; axis + 1 < tensor.dim(); ++axis) {
    if (tensor.sym_stride(axis) != tensor.sym_stride(axis + 1) * tensor.sym_size(axis + 1)) {
      return false;
    }
  }
  return tensor.sym_stride(-1) == 1;
}

class Linear final : public Operation {
 public:
  explicit Linear(bool bias_apart)
      : Operation("linear", {bias_apart ? 1 : 0}, {.autocasts = true, .saves_sparingly = true}),
        bias_apart_(bias_apart) {}

  bool accepts(const Guard& guard, const Operands& operands) const override {
    const auto& [input, weight, bias] = operands;
    if (weight.dim() != 2 ||
        (bias.defined() && (bias.dim() != 1 || bias.size(0) != weight.size(0)))) {
      return false;
    }
    TORCH_CHECK(input.dim() > 0 && input.sizes().back() == weight.size(1),
                "checknn: ", guard.name(), " takes ", weight.size(1),
                " features in the last dimension, but the input's shape is ", input.sizes(),
                ", so the shapes cannot be multiplied. Reshape the input or resize the layer.");
    require_one_dtype(guard, operands);
    return true;
  }

  std::string_view forward_operator(const Operands& operands) const override {
    const bool folds_bias = operands.bias.defined() && !bias_apart_ &&
                            (operands.input.dim() == 2 || operands.input.is_contiguous());
    return folds_bias ? "aten::addmm" : "aten::mm";
  }
  std::string_view backward_operator(Operand of) const override {
    return of == kBias ? "aten::sum" : "aten::mm";
  }

  bool consults_autograd(const Operands& operands) const override {
    return operands.input.dim() > 2 && (bias_apart_ || !is_packed(operands.input));
  }

  at::Tensor forward(const Operands& operands) const override {
    const auto& [input, weight, bias] = operands;
    return bias.defined() && bias_apart_ ? at::linear(input, weight) + bias
                                         : at::linear(input, weight, bias);
  }

  // All that at::linear would do with a matrix. The dispatches that this spares pay for much of
  // checking a small layer.
  at::Tensor forward_unseen(const Operands& operands) const override {
    const auto& [input, weight, bias] = operands;
    if (bias_apart_ || !bias.defined() || input.dim() != 2 || weight.dim() != 2 ||
        !kPlainCpu.isSupersetOf(input.key_set() | weight.key_set() | bias.key_set())) {
      return forward(operands);
    }
    return at::addmm(bias, input,
                     at::native::as_strided_tensorimpl(weight, {weight.size(1), weight.size(0)},
                                                       {weight.stride(1), weight.stride(0)}));
  }

  // Autograd orders each product so that a gradient is laid out as its operand is.
  Operands backward(const at::Tensor& grad, const Operands& saved, Mask mask) const override {
    const auto& [input, weight, bias] = saved;
    const at::Tensor delta = grad.dim() == 2 ? grad : grad.reshape_symint(folded_sizes(grad, 1));
    const Chosen product = chosen_for(input, weight, mask[kWeight] || weight.requires_grad());
    Operands gradients;
    if (mask[kInput]) {
      at::Tensor sigma;
      if (product != Chosen::bmm) {
        sigma = is_column_major(input) ? weight.t().mm(delta.t()).t() : delta.mm(weight);
      } else {
        const auto batches = grad.reshape_symint(folded_sizes(grad, 2));
        sigma = batches.bmm(weight.expand_symint({batches.sym_size(0), -1, -1}));
      }
      gradients.input = input.dim() == 2 ? sigma : sigma.reshape_symint(input.sym_sizes());
    }
    if (mask[kWeight]) {
      const auto rows = input.dim() == 2 ? input : input.reshape_symint(folded_sizes(input, 1));
      gradients.weight = is_row_major(weight) ? delta.t().mm(rows) : rows.t().mm(delta).t();
    }
    if (mask[kBias]) {
      const at::Tensor& terms = input.dim() <= 2 || product == Chosen::addmm ? delta : grad;
      at::DimVector leading(terms.dim() - 1);
      std::iota(leading.begin(), leading.end(), 0);
      gradients.bias = terms.sum(leading);
    }
    return gradients;
  }

  void check_forward(const Result& output, const Operands& operands,
                     Weights& weights) const override {
    const auto bias = [&] { return Matrices::rows_of(operands.bias); };
    check_product(output, {.left = [&] { return Matrices::rows_of(operands.input); },
                           .right = [&] { return transposed_rows_of(operands.weight); },
                           .layout = Matrices::rows_of,
                           .code = output.guard.code(),
                           .bias = operands.bias.defined() ? MakeMatrices(bias) : nullptr,
                           .weights = &weights,
                           .arrangement = {Arrangement::transposed}});
  }

  std::shared_ptr<Encoding> check_gradient(Operand of, const Result& gradient,
                                           const at::Tensor& grad, const Operands& saved,
                                           Weights& weights, bool wants_parities) const override {
    if (of == kBias) {
      check_bias_gradient(gradient, [&] { return Matrices::rows_of(grad); }, /*roundings=*/2);
      return nullptr;
    }
    // σ = δW, and G = δᵀY.
    const bool of_input = of == kInput;
    return check_product(
        gradient,
        {.left = [&] { return of_input ? Matrices::rows_of(grad) : transposed_rows_of(grad); },
         .right = [&] { return Matrices::rows_of(of_input ? saved.weight : saved.input); },
         .layout = Matrices::rows_of,
         .code = gradient.guard.code(),
         .weights = of_input ? &weights : nullptr,
         .arrangement = {Arrangement::rows}},
        wants_parities);
  }

 private:
  // A matrix, or a packed batch of them, leaves PyTorch no choice.
  Chosen chosen_for(const at::Tensor& input, const at::Tensor& weight, bool is_trained) const {
    if (input.dim() <= 2 || is_packed(input)) {
      return bias_apart_ ? Chosen::mm : Chosen::addmm;
    }
    return chosen_by_linear(input, weight, is_trained, !bias_apart_).value_or(Chosen::mm);
  }

  bool bias_apart_;
};

class BatchedProduct final : public Operation {
 public:
  BatchedProduct() : Operation("bmm", {}, {.autocasts = true, .saves_sparingly = true}) {}

  bool accepts(const Guard& guard, const Operands& operands) const override {
    require_one_dtype(guard, operands);
    return true;
  }

  std::string_view forward_operator(const Operands& /*operands*/) const override {
    return "aten::bmm";
  }
  std::string_view backward_operator(Operand /*of*/) const override { return "aten::bmm"; }

  at::Tensor forward(const Operands& operands) const override {
    return operands.input.bmm(operands.weight);
  }

  Operands backward(const at::Tensor& grad, const Operands& saved, Mask mask) const override {
    return {mask[kInput] ? grad.bmm(saved.weight.transpose(1, 2)) : at::Tensor(),
            mask[kWeight] ? saved.input.transpose(1, 2).bmm(grad) : at::Tensor()};
  }

  void check_forward(const Result& output, const Operands& operands,
                     Weights& /*weights*/) const override {
    check(output, batches_of(operands.input), batches_of(operands.weight));
  }

  std::shared_ptr<Encoding> check_gradient(Operand of, const Result& gradient,
                                           const at::Tensor& grad, const Operands& saved,
                                           Weights& /*weights*/,
                                           bool /*wants_parities*/) const override {
    if (of == kInput) {
      check(gradient, batches_of(grad), batches_of(saved.weight).transposed());
    } else {
      check(gradient, batches_of(saved.input).transposed(), batches_of(grad));
    }
    return nullptr;
  }

 private:
  static Matrices batches_of(const at::Tensor& tensor) { return Matrices::of(tensor.unsqueeze(0)); }

  static void check(const Result& result, const Matrices& left, const Matrices& right) {
    check_product(result, {.left = [&] { return left; },
                           .right = [&] { return right; },
                           .layout = batches_of,
                           .code = result.guard.code()});
  }
};

}  // namespace

const SharedOperation& linear_operation(bool bias_apart) {
  static const std::array<SharedOperation, 2> operations{std::make_shared<Linear>(false),
                                                         std::make_shared<Linear>(true)};
  return operations[bias_apart ? 1 : 0];
}

const SharedOperation& bmm_operation() {
  static const SharedOperation operation = std::make_shared<BatchedProduct>();
  return operation;
}

}  // namespace checknn::detail
