#pragma once

// Runs an operation and checks its results. Nothing here records a graph.

#include "checknn/autograd/operation.h"

namespace checknn::detail {

// Where a call comes from.
struct Site {
  Guard* guard;              // Null while a compiler is tracing.
  const at::Tensor& handle;  // The guard's, or the compiler's stand-in for it.
  // The names of the layer's parameters. Empty if the second operand is an activation too.
  std::string_view weight_name = "weight";
  std::string_view bias_name = "bias";

  Site(Guard* guard, const at::Tensor& handle, std::string_view weight_name,
       std::string_view bias_name)
      : guard(guard), handle(handle), weight_name(weight_name), bias_name(bias_name) {}
  explicit Site(Guard& guard) : guard(&guard), handle(guard.handle()) {}

  bool has_weights() const { return !weight_name.empty(); }
  Slots slots() const;
  // The slots, unless the weight may be a temporary of a compiler or a function transform.
  Slots slots_if_parameter(const at::Tensor& weight) const;
};

// Whether every operand is a tensor that we can read, inside any wrappers.
bool are_checkable(const Operands& operands);

// Computes the output below autograd.
at::Tensor compute(const Operation& operation, const Operands& operands);

// Checks an output. `outside` is the state in which the operation ran.
void check_forward(Guard& guard, const Operation& operation, const Operands& operands,
                   Weights& weights, const at::Tensor& output,
                   c10::impl::LocalDispatchKeySet outside, Hasher* hasher = nullptr);

// Computes and checks the gradients. They are differentiable if grad mode is on. Those that
// `ledger` marks go straight to a parameter's .grad, and are entered in its ledger.
Operands checked_backward(const Site& site, const Operation& operation, const at::Tensor& grad,
                          const Operands& saved, Mask mask, const Operands& ledger = {});

// For measuring coverage: whether the operator now running on this thread is one that will be
// checked, a repeat of one, or neither.
enum class Activity : uint8_t { none, checked, repeated };
Activity activity();

}  // namespace checknn::detail
