#include "checknn/rules/series.h"

#include <ATen/ATen.h>

#include "checknn/kernels/precision.h"
#include "checknn/kernels/reference.h"

namespace checknn {

Method parse_method(std::string_view name) {
  if (name == "duplicate" || name == "paper") {
    return name == "paper" ? Method::paper : Method::duplicate;
  }
  TORCH_CHECK_VALUE(name == "taylor",
                    R"(checknn: method must be "taylor", "duplicate" or "paper", but got ")", name,
                    '"');
  return Method::taylor;
}

namespace detail {
namespace {

// A result that repeats is a fault only this many margins out: other devices' maths is rougher.
constexpr double kMarginsToBound = 8;
// A parity of the coarse approximation is allowed this many of its standard deviations.
constexpr double kDeviations = 4;
// Beyond this, formulas that cube x overflow honestly.
constexpr double kLargestInput = 1e12;

at::Tensor wide_rows_of(const at::Tensor& tensor) { return rows_of(tensor).to(at::kDouble); }

class ElementwiseCheck final : public Check {
 public:
  ElementwiseCheck(const Result& result, const Elementwise& claim)
      : claim_(claim), code_(result.guard.code()), hasher_(result.hasher) {}

  // By linearity, YΓᵀ − (ΣAᵢSⁱ)Γᵀ = (Y − ΣAᵢSⁱ)Γᵀ. Subtracting first lets each element's rounding
  // be taken off before it can pile up in a parity. On a healthy machine nothing is left, and the
  // vector kernel finds that without applying Γ to zeros.
  Screening screen(const at::Tensor& result) override {
    if (claim_.method == Method::taylor) {
      const unsigned flags = claim_.curve.compare(claim_.x, claim_.factor, result, hasher_);
      if ((flags & kBeyondMargin) == 0) {
        Screening screening;
        screening.unchecked = (flags & kNonFiniteOperand) == 0 ? 0 : count_unchecked();
        return screening;
      }
    }
    Screening screening = screen_residuals(result);
    screening.unchecked = count_unchecked();
    return screening;
  }

  Evidence recompute(const at::Tensor& result, const at::Tensor& rows) override {
    const auto pick = [&](const at::Tensor& tensor) { return tensor.index_select(0, rows); };
    const auto [x, factor, finite] = operands(pick);
    const auto exact = factor * claim_.curve.exact(x);
    const auto margin = margins(x, factor, exact);
    const auto overflowed = ~pick(rows_of(result)).isfinite() & (x.abs() > kLargestInput);
    const auto representable = exact.abs() + margin < precision_of(result.scalar_type()).largest;
    // Rows with operands that are not finite have been counted already.
    const auto demanded = at::where(finite, exact, pick(wide_rows_of(result)));
    return {
        .positions = pick(rows_of(positions_of(result))),
        .exact = demanded.masked_fill(overflowed | ~representable | demanded.isinf(), std::nan("")),
        .unit = margin / kMarginsToBound,
        .bound = margin * (result.element_size() == 2 ? 2 : kMarginsToBound)};
  }

 private:
  // x and the factor as float64 rows, zeroed where either is not finite, and where both are.
  template <class Pick>
  std::array<at::Tensor, 3> operands(const Pick& pick) const {
    const auto x = pick(wide_rows_of(claim_.x));
    const auto factor =
        claim_.factor.defined() ? pick(wide_rows_of(claim_.factor)) : at::ones_like(x);
    const auto finite = x.isfinite() & factor.isfinite();
    return {x.masked_fill(~finite, 0), factor.masked_fill(~finite, 0), finite};
  }

  at::Tensor margins(const at::Tensor& x, const at::Tensor& factor,
                     const at::Tensor& expected) const {
    const Margin margin = claim_.curve.margin(claim_.x.scalar_type());
    return margin.relative * expected.abs() +
           factor.abs() * (margin.per_input * x.abs() + margin.absolute) + margin.floor;
  }

  int64_t count_unchecked() const {
    auto finite = claim_.x.isfinite();
    if (claim_.factor.defined()) {
      finite = finite & claim_.factor.isfinite();
    }
    return (~rows_of(finite).all(/*dim=*/1)).sum().item<int64_t>();
  }

  Screening screen_residuals(const at::Tensor& result) const {
    const auto [x, factor, finite] = operands(std::identity());
    const auto expected = factor * approximate(claim_.curve, claim_.method, claim_.coarse, x);
    const auto residual = (wide_rows_of(result) - expected).masked_fill(~finite, 0);
    const auto margin = margins(x, factor, expected);
    if (claim_.method == Method::duplicate) {
      return screening_of(residual.abs(), margin);
    }
    const auto excess = residual - at::clamp(residual, -margin, margin);
    const auto syndromes = reference::parities(excess, code_).abs();
    if (claim_.method == Method::taylor) {
      return screening_of(syndromes, at::zeros({1, 1}, at::kDouble));
    }
    const auto variances = factor.square().matmul(code_.matrix(x.size(1)).square().t());
    return screening_of(syndromes, kDeviations * claim_.coarse->rms_error * variances.sqrt());
  }

  const Elementwise& claim_;
  Code code_;
  Hasher* hasher_;
};

}  // namespace

at::Tensor approximate(const Curve& curve, Method method, const CoarseCurve* coarse,
                       const at::Tensor& x) {
  if (method == Method::paper) {
    return map_values(coarse->function, x);
  }
  return method == Method::taylor ? curve.series(x) : curve.exact(x);
}

void check_elementwise(const Result& result, const Elementwise& claim) {
  if (result.tensor.numel() > 0) {
    ElementwiseCheck check(result, claim);
    settle(result, check, check.screen(result.tensor));
  }
}

}  // namespace detail
}  // namespace checknn
