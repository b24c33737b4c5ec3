// Functions that ATen builds from simpler operators, built the same way from checked ones.

#include <ATen/ATen.h>
#include <ATen/ExpandUtils.h>

#include "checknn/autograd/apply.h"
#include "checknn/autograd/choice.h"

namespace checknn::detail {
namespace {

at::Tensor batched_product(const Site& site, const at::Tensor& left, const at::Tensor& right) {
  const auto batch_of = [](const at::Tensor& tensor) {
    return tensor.sym_sizes().slice(0, tensor.dim() - 2);
  };
  const auto batch = at::infer_size_symdimvector(batch_of(left), batch_of(right));
  const auto with_batch = [&](const at::Tensor& tensor) {
    auto sizes = batch;
    sizes.append({tensor.sym_size(-2), tensor.sym_size(-1)});
    return sizes;
  };
  const auto as_batch = [&](const at::Tensor& tensor) {
    return tensor.expand_symint(with_batch(tensor)).flatten(0, -3);
  };
  const auto product = apply(site, bmm_operation(), {as_batch(left), as_batch(right)});
  return product.view_symint(with_batch(product));
}

}  // namespace

at::Tensor matmul(const Site& site, const at::Tensor& left, const at::Tensor& right) {
  TORCH_CHECK(
      left.dim() > 0 && right.dim() > 0 &&
          left.sym_size(-1) == right.sym_size(right.dim() > 1 ? -2 : 0),
      "checknn: matmul: the shapes ", left.sym_sizes(), " and ", right.sym_sizes(),
      " cannot be multiplied. The first's last dimension must equal the second's last but one.");
  if (left.dim() == 1 || right.dim() == 1) {
    const auto product = matmul(site, left.dim() == 1 ? left.unsqueeze(0) : left,
                                right.dim() == 1 ? right.unsqueeze(1) : right);
    const auto without_row = left.dim() == 1 ? product.squeeze(-2) : product;
    return right.dim() == 1 ? without_row.squeeze(-1) : without_row;
  }
  if (right.dim() == 2) {
    return apply(site, linear_operation(/*bias_apart=*/true), {left, right.t()});
  }
  // An operand that is one matrix may be multiplied as such, rather than broadcast.
  const bool is_left_lone = left.dim() == 2 || (left.dim() == 3 && left.sym_size(0) == 1);
  const bool is_right_lone = right.dim() == 3 && right.sym_size(0) == 1;
  if ((is_left_lone || is_right_lone) && chosen_by_matmul(left, right) == Chosen::mm) {
    if (left.dim() == 2) {
      return apply(site, linear_operation(/*bias_apart=*/true), {right.mT(), left})
          .mT()
          .contiguous();
    }
    return is_left_lone ? matmul(site, left.squeeze(0), right)
                        : matmul(site, left, right.squeeze(0));
  }
  return batched_product(site, left, right);
}

at::Tensor convolve(const Site& site, Operands operands, std::vector<int64_t> arguments) {
  const int64_t axes = std::ssize(arguments) / 3;
  at::Tensor& input = operands.input;
  const bool batched = input.dim() == axes + 2;
  TORCH_CHECK(batched || input.dim() == axes + 1, "checknn: Conv", axes, "d takes an input of ",
              axes + 2, " dimensions, or ", axes + 1, " without a batch, but the input's shape is ",
              input.sym_sizes());
  if (!batched) {
    input = input.unsqueeze(0);
  }

  // For "same", any odd pixel of padding goes after the image.
  std::vector<int64_t> extra(2 * axes, 0);
  for (int64_t axis = 0; axis < axes; ++axis) {
    if (int64_t& padding = arguments[axes + axis]; padding == kSamePadding) {
      const int64_t taps = operands.weight.sym_size(2 + axis).guard_int(__FILE__, __LINE__);
      const int64_t total = arguments[2 * axes + axis] * (taps - 1);
      padding = total / 2;
      extra[2 * (axes - axis) - 1] = total % 2;
    }
  }
  if (std::ranges::count(extra, 1) > 0) {
    input = at::constant_pad_nd(input, extra);
  }
  const at::Tensor output = apply(site, convolution_operation(arguments), operands);
  return batched ? output : output.squeeze(0);
}

at::Tensor apply_by_name(const Site& site, std::string_view name, at::IntArrayRef arguments,
                         const Operands& operands) {
  const bool is_product = name == "matmul" || name == "conv" || name == "linear";
  TORCH_CHECK_VALUE(!is_product || operands.weight.defined(), "checknn: ", name,
                    " needs a second operand, but got None. Does the layer still have its weight?");
  if (name == "matmul") {
    return matmul(site, operands.input, operands.weight);
  }
  if (name == "linear" && arguments.empty()) {
    return apply(site, linear_operation(/*bias_apart=*/!operands.bias.defined()), operands);
  }
  if (name == "conv") {
    return convolve(site, operands, arguments.vec());
  }
  if (name.ends_with('_')) {
    return apply_in_place(site, make_operation(name.substr(0, name.size() - 1), arguments),
                          operands.input);
  }
  return apply(site, make_operation(name, arguments), operands);
}

}  // namespace checknn::detail
