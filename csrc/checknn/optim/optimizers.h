#pragma once

// What each optimizer that we know must do to a parameter and its buffers.

#include <variant>

#include "checknn/optim/predicted_parities.h"

namespace checknn::detail {

// Its buffer is the momentum, if it has any.
struct SgdRule {
  double lr = 0;
  double momentum = 0;
  double dampening = 0;
  double weight_decay = 0;
  bool nesterov = false;
  double gradient_factor = 1;  // Negative to maximize. A fused step also undoes the loss scale.

  bool operator==(const SgdRule&) const = default;
};

// Its buffers are the two moments, and for AMSGrad the largest second moment.
struct AdamRule {
  double lr = 0;
  double beta1 = 0;
  double beta2 = 0;
  double eps = 0;
  double weight_decay = 0;
  double step = 1;  // Counting this one.
  bool decoupled = false;
  bool amsgrad = false;
  bool fused = false;
  double gradient_factor = 1;

  bool operator==(const AdamRule&) const = default;
};

// The step is verified through the operators that it runs.
struct UnknownRule {
  std::string description;  // Completes "cannot check ...".

  bool operator==(const UnknownRule&) const = default;
};

using UpdateRule = std::variant<UnknownRule, SgdRule, AdamRule>;

// A tensor and its parities. Both are missing for a buffer that the first step has yet to make.
struct Coded {
  at::Tensor tensor;
  std::shared_ptr<const Encoding> encoding;
  int64_t roundings = 0;  // Between the tensor and its parities.
  bool is_copy = false;   // The tensor was made only to be encoded, and may be left empty.
  // The parities of the rule's formula of it, if they were taken on the way.
  std::shared_ptr<const Encoding> of_formula = nullptr;

  PredictedParities parities() const;
};

struct Before {
  Coded weight;
  Coded gradient;
  std::vector<Coded> buffers;
};

// Whether the optimizer's arithmetic on this type stays as close to the rule as parities assume.
bool is_predictable(const UpdateRule& rule, c10::ScalarType dtype);

std::vector<std::string> buffer_names(const UpdateRule& rule);

// Whether the rule predicts anything from more than parities, and those of the two formulas below.
bool reads_values(const UpdateRule& rule);
// What is not linear in it: a formula of the gradient alone, and one of the first buffer and the
// last.
std::optional<Formula> formula_of_gradient(const UpdateRule& rule);
std::optional<Formula> formula_of_buffers(const UpdateRule& rule);

// Before the step: what each buffer must become.
std::vector<PredictedParities> predict_buffers(const UpdateRule& rule, const Before& before);

// After the step: what the weight must have become, given the new buffers.
PredictedParities predict_weight(const UpdateRule& rule, const Before& before,
                                 const std::vector<Coded>& buffers);

}  // namespace checknn::detail
