// βS + αAB, for matrices, batches and vectors. A Linear layer's three products are all of this
// form:
//
//   S = YWᵀ + b   SΓᵀ against Y(WᵀΓᵀ) + bΓᵀ
//   σ = δW        σΓᵀ against δ(WΓᵀ)
//   G = δᵀY       GΓᵀ against δᵀ(YΓᵀ)

#include <ATen/ATen.h>

#include "checknn/kernels/pieces.h"
#include "checknn/kernels/precision.h"
#include "checknn/rules/ops/ops.h"
#include "checknn/rules/parity.h"
#include "checknn/rules/rerun.h"

namespace checknn::detail::rules {
namespace {

// A tensor as batches of matrices, which are samples if they share their right factor and otherwise
// groups. A vector is a row or a column.
Matrices as_batches(const at::Tensor& tensor, int64_t rows, int64_t columns, bool are_samples) {
  const int64_t step = tensor.dim() == 0 ? 1 : tensor.strides().back();
  if (tensor.dim() < 2) {
    return Matrices::of(tensor,
                        {{1, 1, rows, columns},
                         {0, 0, rows == 1 ? columns * step : step, columns == 1 ? 1 : step}});
  }
  Matrices::Shape shape{{1, 1, rows, columns}, {0, 0, tensor.stride(-2), step}};
  if (tensor.dim() == 3) {
    shape.sizes.at(are_samples ? 0 : 1) = tensor.size(0);
    shape.strides.at(are_samples ? 0 : 1) = tensor.stride(0);
  }
  return Matrices::of(tensor, shape);
}

}  // namespace

bool has_one_float_type(const Call& call) {
  const auto dtype = call.origin.operands.front().scalar_type();
  return call.is_dense() && is_checkable(dtype) && call.argument("out_dtype").isNone() &&
         std::ranges::all_of(call.origin.operands, [&](const at::Tensor& operand) {
           return !operand.defined() || operand.scalar_type() == dtype ||
                  (!operand.is_floating_point() && call.op.family == "_grouped_mm");
         });
}

CheckMethod product(Call& call) {
  const size_t first = call.argument("beta").isNone() ? 0 : 1;
  const at::Tensor a = call.tensor(first);
  const at::Tensor b = call.tensor(first + 1);
  // The kernels for vectors may keep their sums in 16 bits.
  if (!has_one_float_type(call) || (b.dim() < 2 && b.element_size() == 2) || b.dim() == 0 ||
      a.numel() == 0 || call.number("alpha", 1) == 0) {
    return rerun(call);
  }
  const double alpha = call.number("alpha", 1);
  const double beta = call.number("beta", 0);
  const at::Tensor addend = beta == 0 ? at::Tensor() : call.tensor(size_t{0});

  // The code runs along the operand whose parities are kept. If that is A, we check Cᵀ = BᵀAᵀ.
  const bool flips = call.is_stored(first) && !call.is_stored(first + 1);
  const bool is_bias =
      beta == 1 && !flips && b.dim() == 2 && addend.dim() == 1 && addend.size(0) == b.size(1);
  const at::Tensor none;
  Weights weights(call.op.name, call.take_over(flips ? first : first + 1),
                  is_bias ? call.take_over(0) : Weights::Member{none});
  weights.follow();
  call.run();

  const at::Tensor& right = flips ? a : b;
  const int64_t rows = a.dim() > 1 ? a.size(-2) : 1;
  const int64_t depth = a.size(-1);
  const int64_t columns = b.dim() > 1 ? b.size(-1) : 1;
  // One matrix that serves a whole batch is encoded once.
  const bool is_shared = right.dim() == 3 && right.stride(0) == 0;
  const auto matrices = [&](const at::Tensor& tensor, int64_t height, int64_t width) {
    const Matrices all = as_batches(tensor, height, width, /*are_samples=*/is_shared);
    return flips ? all.transposed() : all;
  };
  const auto of_a = [&] {
    return matrices(flips && is_shared ? a.narrow(0, 0, 1) : a, rows, depth);
  };
  const auto of_b = [&] {
    return matrices(!flips && is_shared ? b.narrow(0, 0, 1) : b, depth, columns);
  };
  const auto of_result = [&](const at::Tensor& tensor) { return matrices(tensor, rows, columns); };
  const auto of_bias = [&] { return Matrices::rows_of(addend); };
  const auto of_addend = [&] { return of_result(addend.expand(call.results()[0].sizes())); };
  const bool is_scaled = alpha != 1 || (beta != 0 && beta != 1);
  const bool is_matrix = right.dim() == 2 && right.is_contiguous();

  // G = δᵀY. Its verified parities δᵀ(YΓᵀ) go with it to the check of the optimizer's step.
  // In a compiled backward pass, any product that reads no weight may be that.
  const bool may_be_weight_gradient =
      call.caller.is_in_graph ? call.caller.stage == Stage::backward && !call.reads_weights()
                              : call.caller.role == LayerCall::Role::weight_gradient &&
                                    call.guard().slot("weight").value.history.has_checked_steps;
  const bool feeds_step = may_be_weight_gradient && call.origin.access != nullptr && a.dim() == 2 &&
                          b.dim() == 2 && !flips && call.results()[0].is_contiguous();
  auto parities = check_product(
      call.result(),
      {.left = [&] { return flips ? of_b() : of_a(); },
       .right = [&] { return flips ? of_a() : of_b(); },
       .layout = of_result,
       .code = call.guard().code(),
       .bias = is_bias ? MakeMatrices(of_bias) : nullptr,
       .arithmetic = {.roundings = is_scaled ? 3 : 1},
       .alpha = alpha,
       .addend = addend.defined() && !is_bias ? MakeMatrices(of_addend) : nullptr,
       .beta = beta,
       .weights = &weights,
       .arrangement = {flips ? Arrangement::transposed
                             : (is_matrix ? Arrangement::rows : Arrangement::batches)}},
      /*keep_parities=*/feeds_step);
  if (feeds_step) {
    call.origin.access->keep_parities(call.results()[0], std::move(parities));
  }
  return CheckMethod::parity;
}

// The products of a mixture of experts. Offsets cut a matrix into groups along its rows, its
// columns or the sums, and a tensor of three dimensions has a matrix for each group.
CheckMethod grouped_product(Call& call) {
  if (!has_one_float_type(call) || !call.argument("bias").isNone()) {
    return rerun(call);
  }
  const at::Tensor a = call.tensor("self");
  const at::Tensor b = call.tensor("mat2");
  const Weights::Member whole = call.take_over(1);
  const at::Tensor none;
  Weights(call.op.name, whole, {none}).follow();
  call.run();

  const at::Tensor offsets =
      call.tensor("offs").defined() ? call.tensor("offs").contiguous() : none;
  const int64_t groups = offsets.defined() ? offsets.numel() : a.size(0);
  for (int64_t group = 0, begin = 0, end = 0; group < groups; ++group, begin = end) {
    end = offsets.defined() ? offsets.const_data_ptr<int32_t>()[group] : 0;
    const auto part = [&](const at::Tensor& tensor, int64_t axis) {
      return tensor.dim() == 3 ? tensor[group] : tensor.slice(axis, begin, end);
    };
    const at::Tensor left = part(a, b.dim() == 3 ? 0 : 1);
    const at::Tensor right = part(b, a.dim() == 3 ? 1 : 0);
    const auto layout = [&](const at::Tensor& c) {
      return Matrices::rows_of(part(c, a.dim() == 3 ? 1 : 0));
    };
    if (left.size(0) == 0 || right.size(1) == 0) {
      continue;
    }
    if (left.size(1) == 0) {  // No token went to this expert.
      const at::Tensor& all = call.results()[0];
      if (!have_same_bits(all[group], at::zeros_like(all[group]))) {
        call.result().pass_over(1);
      }
      continue;
    }
    Weights weights(call.op.name, {right, whole.whole, whole.guard, whole.stored}, {none});
    check_product(call.result(), {.left = [&] { return Matrices::rows_of(left); },
                                  .right = [&] { return Matrices::rows_of(right); },
                                  .layout = layout,
                                  .code = call.guard().code(),
                                  .weights = &weights,
                                  .arrangement = {Arrangement::batches}});
  }
  return CheckMethod::parity;
}

}  // namespace checknn::detail::rules
