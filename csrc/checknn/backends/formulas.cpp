#include "checknn/backends/formulas.h"

#include <ATen/ATen.h>

#include "checknn/backends/choice.h"
#include "checknn/rules/ops/ops.h"

namespace checknn::detail {
namespace {

using FormulaKind = DeviceFormula::Kind;

// The host holds a Python number as a tensor without dimensions.
std::optional<double> number_in(const at::Tensor& operand) {
  return operand.is_cpu() && operand.dim() == 0 ? std::optional(operand.item<double>())
                                                : std::nullopt;
}

std::optional<DeviceFormula> sum_formula(const Call& call, const at::Tensor& result) {
  const double alpha = call.number("alpha", 1) * (call.op.family == "add" ? 1 : -1);
  const bool is_reversed = call.op.family == "rsub";
  const double a = is_reversed ? alpha : 1;
  const double b = is_reversed ? 1 : alpha;
  const auto number = number_in(call.tensor(1));
  return number
             ? DeviceFormula{FormulaKind::affine, result, call.tensor(0), {}, {a, 0, b * *number}}
             : DeviceFormula{
                   FormulaKind::affine, result, call.tensor(0), call.tensor(1), {a, b, 0}};
}

std::optional<DeviceFormula> arithmetic_formula(const Call& call, const at::Tensor& result) {
  const std::string& name = call.op.family;
  const auto scaled = [&](double factor) {
    return DeviceFormula{FormulaKind::affine, result, call.tensor(0), {}, {factor, 0, 0}};
  };
  if (is_among(name, {"add", "sub", "rsub"})) {
    return sum_formula(call, result);
  }
  if (name == "mul" || (name == "div" && call.argument("rounding_mode").isNone())) {
    const auto kind = name == "mul" ? FormulaKind::product : FormulaKind::quotient;
    const auto number = number_in(call.tensor(1));
    return number ? scaled(name == "mul" ? *number : 1 / *number)
                  : DeviceFormula{kind, result, call.tensor(0), call.tensor(1)};
  }
  const auto exponent = name == "pow" ? number_in(call.tensor(1)) : std::nullopt;
  if (exponent == 2) {
    return DeviceFormula{FormulaKind::product, result, call.tensor(0), call.tensor(0)};
  }
  if (exponent == 1 || name == "neg") {
    return scaled(name == "neg" ? -1 : 1);
  }
  return std::nullopt;
}

// A kernel may convert numbers and operands to the result's type, or may not. That must make little
// difference.
bool is_unambiguous(const DeviceFormula& formula) {
  const auto dtype = formula.result.scalar_type();
  const double least = dtype == at::kHalf ? 0x1p-14 : precision_of(dtype).tiny;
  const auto is_normal = [&](double number) {
    return number == 0 || (std::abs(number) >= least && std::abs(number) <= 1 / least);
  };
  const auto is_no_wider = [&](const at::Tensor& operand) {
    return !operand.defined() || c10::promoteTypes(operand.scalar_type(), dtype) == dtype;
  };
  return std::ranges::all_of(formula.factors, is_normal) && is_no_wider(formula.x) &&
         is_no_wider(formula.y);
}

std::optional<DeviceFormula> formula_of(const Call& call, const at::Tensor& result) {
  if (const auto equation = rules::activation_equation(call)) {
    return DeviceFormula{FormulaKind::curve, result, equation->x,
                         equation->factor,   {},     equation->curve};
  }
  if (is_among(call.op.family, {"copy", "clone", "_to_copy"})) {
    return DeviceFormula{FormulaKind::copy, result, call.tensor(call.op.family == "copy" ? 1 : 0)};
  }
  const auto formula =
      is_fused_float(result.scalar_type()) ? arithmetic_formula(call, result) : std::nullopt;
  return formula && is_unambiguous(*formula) ? formula : std::nullopt;
}

std::vector<Screen> screens_of_concatenation(const Call& call, const at::Tensor& result) {
  TensorVector sources = call.argument("tensors").toTensorVector();
  std::erase_if(sources, [](const at::Tensor& source) { return source.numel() == 0; });
  std::vector<Screen> all;
  if (std::ranges::all_of(sources, [&](auto& each) { return each.dtype() == result.dtype(); })) {
    TensorVector tensors = sources;
    tensors.push_back(result);
    const int64_t axis = at::maybe_wrap_dim(call.argument("dim").toInt(), result.dim());
    with_screens(tensors, [&](const Screens& screens) {
      all = screens.concatenation(sources, axis, result);
    });
  }
  return all;
}

}  // namespace

std::vector<Screen> screens_by_formula(const Call& call) {
  const Call::Tensors& results = call.results();
  if (!call.is_dense() || results.size() != 1 || !results[0].defined() || results[0].numel() == 0) {
    return {};
  }
  if (call.op.family == "cat") {
    return screens_of_concatenation(call, results[0]);
  }
  std::vector<Screen> all;
  if (const auto formula = formula_of(call, results[0])) {
    with_screens({formula->result, formula->x, formula->y},
                 [&](const Screens& screens) { all = screens.elementwise(*formula); });
  }
  return all;
}

}  // namespace checknn::detail
