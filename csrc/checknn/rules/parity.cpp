#include "checknn/rules/parity.h"

#include <ATen/ATen.h>

#include "checknn/kernels/precision.h"

namespace checknn::detail {
namespace {

// The screen's thresholds, in units of roundoff. Each lies six or more standard deviations out:
// a sequential sum of random terms errs by 0.3u·‖a‖‖b‖, a sum of like terms by 4u of itself, and
// one rounding by 0.43u, while a parity's two coefficients each carry half of the square.
constexpr double kPerOperands = 1.5;
constexpr double kPerSum = 16;
constexpr double kPerRounding = 2;
// With hardly any columns to average over, as in a depthwise convolution, the tails are longer.
constexpr double kFewColumns = 4;
constexpr double kLoneFactor = 4;
// How far a screen may widen itself. A 16-bit screen has little sensitivity to spare.
constexpr double kWidest = 10;
constexpr double kWidest16Bit = 2;

// The backend may be allowed to round float32 operands to a narrower type.
double operand_roundoff(const at::Tensor& result, at::Float32Op kind) {
  if (result.scalar_type() != at::kFloat) {
    return 0;
  }
  const auto backend = result.is_cuda() ? at::Float32Backend::CUDA : at::Float32Backend::MKLDNN;
  switch (at::globalContext().float32Precision(backend, kind)) {
    case at::Float32Precision::BF16:
      return precision_of(at::kBFloat16).roundoff;
    case at::Float32Precision::TF32:
      return precision_of(at::kHalf).roundoff;
    default:
      return 0;
  }
}

// left·rightᵀ in float64, by our own kernel: the fault may lie in BLAS.
at::Tensor exact_product(const at::Tensor& left, const at::Tensor& right) {
  const int64_t rows = left.size(0);
  const int64_t depth = left.size(1);
  const int64_t columns = right.size(0);
  auto result = at::zeros({rows + 1, columns}, at::kDouble);  // The last row takes the squares.
  auto* out = result.mutable_data_ptr<double>();
  share_out(0, columns, divide_up(kGrain, rows * depth + 1), [&](int64_t begin, int64_t end) {
    simd().project(
        {right.const_data_ptr<double>() + begin * depth, at::kDouble, end - begin, depth, depth, 1},
        {left.const_data_ptr<double>(), rows, depth},
        {out + begin, columns, out + rows * columns + begin});
  });
  return result.narrow(0, 0, rows);
}

at::Tensor widened(const at::Tensor& tensor) { return tensor.cpu().to(at::kDouble).contiguous(); }

class ProductCheck final : public Check {
 public:
  ProductCheck(const Result& result, const Product& product, bool keep_parities)
      : product_(product),
        hasher_(result.hasher),
        keep_parities_(keep_parities),
        narrow_(result.tensor.element_size() == 2),
        stored_(precision_of(result.tensor.scalar_type())),
        summed_(precision_of(accumulator_of(result.tensor.scalar_type()))),
        operand_roundoff_(operand_roundoff(result.tensor, product.arithmetic.kind)),
        widening_(result.guard.widening(result.stage, result.name == "bias gradient")) {
    if (narrow_) {
      // Other devices split long sums and keep the parts in 16 bits.
      roundings_ =
          static_cast<double>(product.arithmetic.roundings) * (result.tensor.is_cpu() ? 1 : 4);
    }
  }

  // False if the stored weights need an audit first.
  bool encode_operands() {
    const Weights* weights = product_.weights;
    const Code& code = product_.code;
    right_ = weights ? weights->encode_weight(product_.arrangement, code, product_.right)
                     : std::make_shared<Encoding>(encode(product_.right(), code));
    if (product_.bias && weights) {
      bias_ = weights->encode_bias(product_.arrangement, code, product_.bias);
    }
    return right_ && (bias_ || !product_.bias);
  }

  Screening screen(const at::Tensor& result) override {
    const Matrices matrices = product_.layout(result);
    observed_ = keep_parities_ ? std::make_shared<Encoding>(matrices, product_.code) : nullptr;
    return detail::screen({product_.left, *right_, bias_.get(), matrices}, tolerance(),
                          observed_.get(), hasher_);
  }

  Evidence recompute(const at::Tensor& result, const at::Tensor& rows) override {
    const Matrices positions = product_.layout(positions_of(result));
    const auto groups = rows.div(positions.rows(), "floor").remainder(positions.groups());
    const auto right = product_.right().tensor()[0].transpose(1, 2);
    const auto bias = product_.bias ? widened(product_.bias().tensor()[0])
                                    : at::zeros({positions.groups(), 1, 1}, at::kDouble);
    Evidence all;
    all.positions = select_rows(positions, rows);
    for (at::Tensor* values : {&all.exact, &all.unit, &all.bound}) {
      *values = at::empty(all.positions.sizes(), at::kDouble);
    }
    const auto distinct = std::get<0>(at::_unique(groups));
    for (int64_t i = 0; i < distinct.numel(); ++i) {
      const auto group = distinct[i].item<int64_t>();
      const auto members = (groups == group).nonzero().flatten();
      const Evidence part = recompute(widened(select_rows(product_.left, rows.take(members))),
                                      widened(right[group]), bias[group]);
      all.exact.index_copy_(0, members, part.exact);
      all.unit.index_copy_(0, members, part.unit);
      all.bound.index_copy_(0, members, part.bound);
    }
    return all;
  }

  void adapt(const Screening& screening, bool cleared) {
    if (cleared) {
      widening_.cleared(screening.worst_ratio, narrow_ ? kWidest16Bit : kWidest);
    } else if (screening.suspects.empty()) {
      widening_.passed(screening.worst_ratio);
    }
  }

  std::shared_ptr<Encoding> observed() const { return observed_; }

 private:
  Tolerance tolerance() const {
    const Code& code = product_.code;
    const auto depth = static_cast<double>(std::max<int64_t>(right_->parity.size(2), 1));
    const double window = widest_window(code, right_->columns);
    const double gain = code._taps().gain;
    const double rounding = kPerRounding * stored_.roundoff * std::sqrt(roundings_);
    // Partial sums that were rounded may cancel later, so those roundings go by the operands too.
    const double per_term = 2 * kPerRounding * operand_roundoff_ + (roundings_ > 1 ? rounding : 0);
    return {
        .operands =
            gain * (kPerOperands * (window < kFewColumns ? kLoneFactor : 1) * summed_.roundoff +
                    per_term / std::sqrt(depth)),
        .result = gain * (kPerSum * summed_.roundoff + rounding + kPerRounding * operand_roundoff_),
        .floor = gain * 2 * std::sqrt(window) *
                 (std::sqrt(depth) * summed_.tiny + stored_.tiny * std::sqrt(roundings_)),
        .widening = widening_.factor()};
  }

  Evidence recompute(const at::Tensor& left, const at::Tensor& right,
                     const at::Tensor& bias) const {
    const auto depth = static_cast<double>(left.size(1));
    const auto exact = exact_product(left, right) + bias;
    const auto magnitude = exact_product(left.abs(), right.abs()) + bias.abs();  // Σ|a||b|
    const auto underflow =
        summed_.tiny * (depth + left.abs().sum(1, /*keepdim=*/true) + right.abs().sum(1)) +
        stored_.tiny * (roundings_ + 1);
    // The bias may be added after the sum has been rounded.
    const auto final_size = exact.abs() + bias.abs();
    const auto rounded = roundings_ > 1 ? roundings_ * magnitude : 2 * final_size;
    // In float64 our own sum errs as much as the operator's.
    const double per_term = summed_.roundoff + precision_of(at::kDouble).roundoff;
    auto bound = (std::expm1((depth + 4) * per_term) + 5 * operand_roundoff_) * magnitude +
                 stored_.roundoff * rounded * (narrow_ ? 1.01 : 0) + underflow;

    const auto largest_stored = (roundings_ > 1 ? magnitude : final_size) + bound;
    const auto representable =
        (magnitude + bound < summed_.largest) & (largest_stored < stored_.largest);
    if (product_.arithmetic.is_direct && !product_.arithmetic.is_direct()) {
      bound.fill_(std::numeric_limits<double>::infinity());
    }
    return {.positions = {},
            .exact = exact.masked_fill(~representable, std::nan("")),
            .unit = 2 * summed_.roundoff * magnitude + stored_.roundoff * final_size + underflow,
            .bound = bound};
  }

  const Product& product_;
  Hasher* hasher_;
  bool keep_parities_;
  bool narrow_;
  Precision stored_;
  Precision summed_;
  double operand_roundoff_;
  double roundings_ = 0;  // Beyond those of the sum itself.
  Widening& widening_;
  std::shared_ptr<const Encoding> right_;
  std::shared_ptr<const Encoding> bias_;
  std::shared_ptr<Encoding> observed_;
};

}  // namespace

std::shared_ptr<Encoding> check_product(const Result& result, const Product& product,
                                        bool keep_parities) {
  if (result.tensor.numel() == 0) {
    return nullptr;
  }
  ProductCheck check(result, product, keep_parities);

  // Compares CΓᵀ with A(BΓᵀ). A trip is only a suspicion: rounding can cause one too.
  bool encoded = check.encode_operands();
  Screening screening = encoded ? check.screen(result.tensor) : Screening{};

  // So can stored weights that are no longer those that were encoded.
  if (product.weights != nullptr && (!encoded || !screening.suspects.empty())) {
    const auto outcome = product.weights->audit();
    if (outcome.restored) {
      result.to_mend().copy_(result.run_again());
    }
    if (outcome.stale || !encoded) {
      encoded = check.encode_operands();
      screening = encoded ? check.screen(result.tensor) : Screening{};
    }
  }
  if (!encoded) {
    result.guard.skip("a call while another thread is changing the weights");
    return nullptr;
  }
  check.adapt(screening, settle(result, check, screening));
  return screening.suspects.empty() ? check.observed() : nullptr;
}

}  // namespace checknn::detail
