#include "checknn/rules/recompute.h"

#include <ATen/ATen.h>
#include <ATen/native/TypeProperties.h>

#include "checknn/kernels/precision.h"

namespace checknn::detail {
namespace {

// ATen's quickest exponential is allowed 20 roundings, and ours has a few.
constexpr double kRoundingsPerStep = 32;
// Operands and scalars may be rounded to 16 bits too, before the steps that we count.
constexpr double kNarrowRoundingsPerStep = 1.5;
constexpr double kMarginsToFault = 2;
constexpr double kUnitsPerMargin = 8;
// A doubt is for a result that is really far off: this many margins, and this share of the RMS.
constexpr double kMarginsToDoubt = 8;
constexpr double kShareToDoubt = 1e-3;

// A formula for integers gives its margin as its size.
Allowance allowance_for(c10::ScalarType stored, Rounding rounding) {
  if (!c10::isFloatingType(stored)) {
    return {.per_size = 1, .floor = precision_of(at::kFloat).tiny};
  }
  const Precision precision = precision_of(stored);
  const bool rounds_steps = c10::elementSize(stored) == 2 && rounding != Rounding::once;
  return {.per_size = kRoundingsPerStep * precision_of(accumulator_of(stored)).roundoff +
                      (rounds_steps ? kNarrowRoundingsPerStep * precision.roundoff : 0),
          .relative = 1.01 * precision.roundoff,
          .floor = 4 * precision.tiny};
}

// The coarser of a result's type and the one that its operands promote to.
c10::ScalarType stored_type(const Call& call, const at::Tensor& result, Rounding rounding) {
  if (rounding == Rounding::once || !result.is_floating_point()) {
    return result.scalar_type();
  }
  at::native::ResultTypeState state;
  for (size_t i = 0; i < call.arguments().size(); ++i) {
    const c10::IValue& argument = call.argument(i);
    if (argument.isTensor() && !call.op.schema.arguments()[i].is_out()) {
      state = at::native::update_result_type_state(argument.toTensor(), state);
    }
  }
  const auto promoted = at::native::result_type(state);
  const auto computed = c10::isFloatingType(promoted) ? promoted : at::kFloat;
  return precision_of(computed).roundoff > precision_of(result.scalar_type()).roundoff
             ? computed
             : result.scalar_type();
}

at::Tensor shaped_for(const Expression& formula, const at::Tensor& result) {
  const auto shape = formula.shape();
  return result.sizes() != at::IntArrayRef(shape) && c10::multiply_integers(shape) == result.numel()
             ? result.view(shape)
             : result;
}

// The slow path for one result.
class FormulaCheck final : public Check {
 public:
  FormulaCheck(c10::function_ref<Formulas(const Working&)> formulas, size_t index,
               const at::Tensor& result, const Working& quick, c10::ScalarType stored,
               Rounding rounding) {
    const auto estimate = [&](const Working& working) {
      const Expression formula = formulas(working)[index];
      const at::Tensor shaped = shaped_for(formula, result);
      const Estimate all = working.evaluate(formula).viewed(
          [&](const at::Tensor& t) { return rows_of(t.expand_as(shaped).reshape_as(result)); });
      const Allowance& allowed = working.allowance;
      return Estimate{all.values, (allowed.per_size * all.sizes +
                                   allowed.relative * all.values.abs() + allowed.floor)
                                      .nan_to_num(kInfinity, kInfinity)};
    };
    const Estimate usual = estimate({at::kDouble, stored, rounding, /*is_worst_case=*/false});
    margin_ = usual.sizes;
    // Steps that underflow in the kernel's type do not in ours.
    underflow_ = std::sqrt(precision_of(accumulator_of(stored)).tiny);
    bound_ = kMarginsToFault * estimate({at::kDouble, stored, rounding, true}).sizes + underflow_;
    const double largest = precision_of(stored).largest;
    const auto overflows =
        ~estimate(quick).sizes.isfinite() |
        ~(usual.values.abs() + kMarginsToFault * margin_ < largest) |
        (~rows_of(result).isfinite() & (margin_ > quick.allowance.per_size * largest));
    exact_ = usual.values.masked_fill(overflows, std::nan(""));
  }

  Screening screen(const at::Tensor& result) override {
    const auto errors = (rows_of(result).to(at::kDouble) - exact_).abs();
    Screening screening = screening_of(errors.masked_fill(exact_.isnan(), 0), margin_);
    screening.unchecked = exact_.isnan().any(/*dim=*/1).sum().item<int64_t>();
    return screening;
  }

  Evidence recompute(const at::Tensor& result, const at::Tensor& rows) override {
    const auto pick = [&](const at::Tensor& values) { return values.index_select(0, rows); };
    const auto rms = exact_.square().nan_to_num(0, 0).mean().sqrt();
    return {.positions = pick(rows_of(positions_of(result))),
            .exact = pick(exact_),
            .unit = pick(margin_) / kUnitsPerMargin,
            .bound = pick(bound_),
            .far = kMarginsToDoubt * pick(margin_) + kShareToDoubt * rms + underflow_};
  }

 private:
  double underflow_;
  at::Tensor exact_;
  at::Tensor margin_;
  at::Tensor bound_;
};

}  // namespace

Working::Working(c10::ScalarType dtype, c10::ScalarType stored, Rounding rounding,
                 bool is_worst_case)
    : dtype(dtype),
      is_worst_case(is_worst_case),
      allowance(allowance_for(stored, rounding)),
      fine_(precision_of(accumulator_of(stored)).roundoff / std::max(allowance.per_size, 1e-300)),
      has_narrow_sums_(rounding == Rounding::even_its_sums && c10::elementSize(stored) == 2) {}

// n roundings can pile up to n of them, but as a rule stay within a few times √n. In 16 bits a
// kernel as a rule rounds only a few partial sums, which are about √n terms large.
double Working::growth(int64_t terms) const {
  const auto n = static_cast<double>(std::max<int64_t>(terms, 1));
  if (is_worst_case) {
    return has_narrow_sums_ ? n : (n + kRoundingsPerStep) * fine_;
  }
  return std::max(4 * std::sqrt(n), kRoundingsPerStep) * fine_ +
         (has_narrow_sums_ ? std::min(2.0, 8 / std::sqrt(n)) : 0);
}

Estimate Working::evaluate(const Expression& expression) const {
  return detail::evaluate(expression, dtype);
}

Estimate Working::sum(const Expression& expression, at::IntArrayRef axes) const {
  const auto shape = expression.shape();
  int64_t terms = 1;
  for (const int64_t axis : axes) {
    terms *= shape[axis];
  }
  if (!is_worst_case) {
    return detail::sum(expression, dtype, axes, growth(terms));
  }
  // A kernel may sum the parts of each term apart, and subtract afterwards.
  Estimate totals = detail::sum(expression, dtype, axes, 1);
  totals.sizes *= 1 + growth(terms);
  return totals;
}

at::Tensor Working::largest(const Expression& input, at::IntArrayRef axes) const {
  return detail::largest(input, dtype, axes);
}

CheckMethod recompute(Call& call, Rounding rounding,
                      c10::function_ref<Formulas(const Working&)> formulas) {
  const bool gives_integers = call.results()[0].defined() && !call.results()[0].is_floating_point();
  const auto needs_double = [&](const at::Tensor& tensor) {
    if (!tensor.defined()) {
      return false;
    }
    const bool is_long = tensor.scalar_type() == at::kLong || tensor.scalar_type() == at::kInt;
    return gives_integers ? is_long || tensor.scalar_type() == at::kDouble
                          : tensor.scalar_type() == at::kDouble && tensor.dim() > 0;
  };
  const bool is_wide = std::ranges::any_of(call.origin.operands, needs_double) ||
                       (gives_integers && call.results()[0].element_size() > 2);
  Formulas expected;
  auto expected_for = c10::ScalarType::Undefined;
  for (size_t i = 0; i < call.results().size(); ++i) {
    const at::Tensor& tensor = call.results()[i];
    if (!tensor.defined() || tensor.numel() == 0) {
      continue;
    }
    const auto stored = stored_type(call, tensor, rounding);
    const Working quick(is_wide ? at::kDouble : accumulator_of(tensor.scalar_type()), stored,
                        rounding, /*is_worst_case=*/false);
    if (expected.empty() || (tensor.is_floating_point() && stored != expected_for)) {
      expected = formulas(quick);
      expected_for = stored;
    }
    const Result result = call.result(i);
    if (i >= expected.size() || !expected[i].defined()) {
      result.pass_over(1);
      continue;
    }
    const Agreement agreement =
        compare(expected[i], quick.dtype, shaped_for(expected[i], tensor), quick.allowance);
    result.pass_over(agreement.unjudged ? 1 : 0);
    if (agreement.beyond) {
      FormulaCheck check(formulas, i, tensor, quick, stored, rounding);
      settle(result, check, check.screen(tensor));
    } else {
      ++call.guard().counters().checks;
    }
  }
  return CheckMethod::recomputed;
}

CheckMethod compare_pieces(Call& call, Arrange arrange) {
  const at::Tensor& result = call.results()[0];
  bool holds = true;
  arrange(result, [&](const Piece& piece) { holds = holds && piece.holds(); });
  if (!holds && result.scalar_type() == at::kBool) {
    return rerun(call);  // Some kernels turn any byte but zero into one, and some copy it.
  }
  ++call.guard().counters().checks;
  if (!holds) {
    const at::Tensor expected = at::empty(result.sizes(), result.options());
    arrange(expected, [](const Piece& piece) { piece.fill(); });
    settle_exactly(call.result(), expected);
  }
  return CheckMethod::recomputed;
}

bool gives_floats(Call& call) {
  call.run();
  return call.is_plain_on_cpu() &&
         std::ranges::any_of(call.results(), [](const at::Tensor& result) {
           return result.defined() && result.is_floating_point() && result.numel() > 0;
         });
}

at::Tensor or_else(const at::Tensor& tensor, double constant) {
  return tensor.defined() ? tensor : at::scalar_tensor(constant, at::kDouble);
}

}  // namespace checknn::detail
