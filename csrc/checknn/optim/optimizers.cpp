#include "checknn/optim/optimizers.h"

#include <ATen/ATen.h>

#include "checknn/kernels/precision.h"
#include "checknn/kernels/reference.h"
#include "checknn/tensors/backend.h"

namespace checknn::detail {
namespace {

// In the optimizer's and our own evaluation of a Formula together.
constexpr int64_t kFormulaRoundings = 12;

PredictedParities parities_of_formula(const Formula& formula, const Coded& coded,
                                      const at::Tensor& y, const Code& code) {
  const at::Tensor& x = coded.tensor;
  return PredictedParities(
      coded.of_formula ? coded.of_formula
                       : std::make_shared<Encoding>(Backend::of(x).encode(x, code, &formula, y)),
      [=] { return reference::combine(formula, x, y); }, kFormulaRoundings);
}

Formula quotient_of(const AdamRule& rule) {
  return {Formula::Kind::quotient, 1 / std::sqrt(1 - std::pow(rule.beta2, rule.step)), rule.eps};
}

double underflow_of(const Before& before) {
  return 4 * precision_of(before.weight.tensor.scalar_type()).tiny;
}

// A device's kernel may round a setting to float32 first, and only then take it, or a power of it,
// from one. This is how many roundings of that difference it comes to.
double roundings_of_complement(const Before& before, double setting) {
  return before.weight.encoding->is_from_device && setting < 1 ? 2 * setting / (1 - setting) : 0;
}

PredictedParities decayed_gradient(const Before& before, double factor, double weight_decay) {
  return factor * before.gradient.parities() + weight_decay * before.weight.parities();
}

std::vector<PredictedParities> buffers_of(const SgdRule& rule, const Before& before) {
  if (rule.momentum == 0) {
    return {};
  }
  const PredictedParities gradient =
      decayed_gradient(before, rule.gradient_factor, rule.weight_decay);
  const Coded& momentum = before.buffers[0];
  if (!momentum.encoding) {
    return {gradient};
  }
  return {rule.momentum * momentum.parities() +
          (1 - rule.dampening) * gradient.rounded(roundings_of_complement(before, rule.dampening))};
}

std::vector<PredictedParities> buffers_of(const AdamRule& rule, const Before& before) {
  const at::Tensor& g = before.gradient.tensor;
  const Code& code = before.weight.encoding->code;
  const double decay = rule.decoupled ? 0 : rule.weight_decay;

  // PyTorch interpolates, m + (1 − β₁)(g − m), from whichever end is nearer.
  const PredictedParities gradient = decayed_gradient(before, rule.gradient_factor, decay);
  const PredictedParities m = before.buffers[0].parities();
  const PredictedParities first =
      rule.beta1 * m +
      (1 - rule.beta1) * gradient.rounded(roundings_of_complement(before, rule.beta1)) +
      (std::min(rule.beta1, 1 - rule.beta1) * (m + gradient)).slack();

  // Where the gradient and the decay cancel, their sum still errs by roundings of each.
  const Formula squared{Formula::Kind::square_of_sum, decay / rule.gradient_factor};
  const double share = (1 - rule.beta2) * square(rule.gradient_factor);
  const at::Tensor& decayed = decay == 0 ? g : before.weight.tensor;
  const PredictedParities cancelled =
      decay == 0
          ? PredictedParities()
          : (share * parities_of_formula({Formula::Kind::square_of_sum}, before.gradient, g, code))
                .slack();
  const double of_share = roundings_of_complement(before, rule.beta2);
  const PredictedParities second =
      rule.beta2 * before.buffers[1].parities() +
      (share * parities_of_formula(squared, before.gradient, decayed, code).rounded(of_share) +
       cancelled);
  if (!rule.amsgrad) {
    return {first, second};
  }

  at::Tensor largest = share * reference::combine(squared, g, decayed);
  if (before.buffers[1].encoding && before.buffers[2].encoding) {
    largest = largest.add(before.buffers[1].tensor, rule.beta2).maximum(before.buffers[2].tensor);
  }
  const PredictedParities maximum(
      std::make_shared<Encoding>(Backend::of(largest).encode(largest, code)), {},
      2 * kFormulaRoundings);
  return {first, second, maximum.rounded(of_share) + cancelled};
}

PredictedParities weight_of(const SgdRule& rule, const Before& before,
                            const std::vector<Coded>& buffers) {
  PredictedParities direction = decayed_gradient(before, rule.gradient_factor, rule.weight_decay);
  if (rule.momentum != 0) {
    direction =
        rule.nesterov ? direction + rule.momentum * buffers[0].parities() : buffers[0].parities();
  }
  return (before.weight.parities() + -rule.lr * direction)
      .with_floor(underflow_of(before) * (1 + std::abs(rule.lr)));
}

PredictedParities weight_of(const AdamRule& rule, const Before& before,
                            const std::vector<Coded>& buffers) {
  const auto dtype = before.weight.tensor.scalar_type();
  const double step_size = rule.lr / (1 - std::pow(rule.beta1, rule.step));
  const PredictedParities direction = parities_of_formula(
      quotient_of(rule), buffers[0], buffers.back().tensor, before.weight.encoding->code);
  const double of_corrections =
      roundings_of_complement(before, rule.beta1) + roundings_of_complement(before, rule.beta2);
  const double kept = rule.decoupled ? 1 - rule.lr * rule.weight_decay : 1;
  return (kept * before.weight.parities() + -step_size * direction.rounded(of_corrections))
      .with_floor(underflow_of(before) +
                  (1 + step_size) * precision_of(accumulator_of(dtype)).tiny / rule.eps);
}

}  // namespace

PredictedParities Coded::parities() const {
  return encoding ? PredictedParities(
                        encoding, [values = tensor] { return values; }, roundings)
                  : PredictedParities();
}

bool is_predictable(const UpdateRule& rule, c10::ScalarType dtype) {
  // A kernel rounds such factors to the weights' type, which leaves few bits of a very small one.
  const double least = dtype == at::kHalf ? 0x1p-14 : precision_of(dtype).tiny;
  const auto are_normal = [least](std::initializer_list<double> factors) {
    return std::ranges::all_of(factors, [&](double f) { return f == 0 || std::abs(f) >= least; });
  };
  if (const auto* sgd = std::get_if<SgdRule>(&rule)) {
    return are_normal({sgd->lr, sgd->momentum, 1 - sgd->dampening, sgd->weight_decay});
  }
  // In float16 the second moment underflows, and the divisor is then eps rounded to a few bits, or
  // in a fused step a value that was never stored.
  const auto* adam = std::get_if<AdamRule>(&rule);
  return adam != nullptr &&
         are_normal({adam->decoupled ? 0 : adam->weight_decay, 1 - adam->beta1, 1 - adam->beta2}) &&
         (dtype != at::kHalf || (!adam->fused && adam->eps >= least));
}

std::vector<std::string> buffer_names(const UpdateRule& rule) {
  if (const auto* adam = std::get_if<AdamRule>(&rule)) {
    std::vector<std::string> names{"exp_avg", "exp_avg_sq", "max_exp_avg_sq"};
    names.resize(adam->amsgrad ? 3 : 2);
    return names;
  }
  const auto* sgd = std::get_if<SgdRule>(&rule);
  return std::vector<std::string>(sgd != nullptr && sgd->momentum != 0 ? 1 : 0, "momentum_buffer");
}

bool reads_values(const UpdateRule& rule) {
  const auto* adam = std::get_if<AdamRule>(&rule);
  return adam != nullptr && (adam->amsgrad || (adam->weight_decay != 0 && !adam->decoupled));
}

std::optional<Formula> formula_of_gradient(const UpdateRule& rule) {
  return std::holds_alternative<AdamRule>(rule) && !reads_values(rule)
             ? std::optional(Formula{Formula::Kind::square_of_sum})
             : std::nullopt;
}

std::optional<Formula> formula_of_buffers(const UpdateRule& rule) {
  const auto* adam = std::get_if<AdamRule>(&rule);
  return adam != nullptr ? std::optional(quotient_of(*adam)) : std::nullopt;
}

std::vector<PredictedParities> predict_buffers(const UpdateRule& rule, const Before& before) {
  const auto* sgd = std::get_if<SgdRule>(&rule);
  auto predictions = sgd ? buffers_of(*sgd, before) : buffers_of(std::get<AdamRule>(rule), before);
  for (PredictedParities& predicted : predictions) {
    predicted = predicted.with_floor(underflow_of(before));
  }
  return predictions;
}

PredictedParities predict_weight(const UpdateRule& rule, const Before& before,
                                 const std::vector<Coded>& buffers) {
  const auto* sgd = std::get_if<SgdRule>(&rule);
  return sgd ? weight_of(*sgd, before, buffers)
             : weight_of(std::get<AdamRule>(rule), before, buffers);
}

}  // namespace checknn::detail
