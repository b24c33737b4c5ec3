#include "checknn/autograd/checked.h"

#include <ATen/ATen.h>
#include <ATen/core/LegacyTypeDispatch.h>
#include <ATen/core/grad_mode.h>
#include <c10/util/ScopeExit.h>

#include "checknn/autograd/transforms.h"

namespace checknn::detail {
namespace {

thread_local Activity current_activity = Activity::none;

auto doing(Activity activity) {
  return c10::make_scope_exit(
      [before = std::exchange(current_activity, activity)] { current_activity = before; });
}

// Runs an operator again as its caller would, under any dispatch mode, but outside of transforms.
template <class Run>
at::Tensor repeat(c10::impl::LocalDispatchKeySet outside, const Run& run) {
  constexpr c10::DispatchKeySet kTransforms{c10::DispatchKey::FuncTorchDynamicLayerFrontMode,
                                            c10::DispatchKey::FuncTorchDynamicLayerBackMode,
                                            c10::DispatchKey::FuncTorchVmapMode};
  const c10::impl::ForceDispatchKeyGuard keys(outside.included_, outside.excluded_ | kTransforms);
  const at::NoGradGuard no_grad;
  const auto restore = doing(Activity::repeated);
  return run();
}

struct GradientName {
  Stage stage;
  std::string_view name;
};

GradientName name_of(const Site& site, Operand of) {
  if (of == kInput || !site.has_weights()) {
    return {Stage::backward, of == kInput ? "input gradient" : "second input gradient"};
  }
  return {Stage::weight_grad, of == kWeight ? "weight gradient" : "bias gradient"};
}

// A stand-in on the meta device takes the place of an operand that was not needed.
bool can_read(const at::Tensor& grad, const Operands& saved, const Operands& gradients) {
  const auto readable = [&](const at::Tensor& tensor) {
    const at::Tensor& inner = physical(tensor);
    return !tensor.defined() || inner.is_meta() ||
           (is_checkable(inner) && inner.scalar_type() == grad.scalar_type());
  };
  return is_checkable(physical(grad)) && readable(saved.input) && readable(saved.weight) &&
         readable(gradients.input) && readable(gradients.weight) && readable(gradients.bias);
}

void count_second_derivatives(Guard& guard, const Operands& gradients) {
  for (const Operand of : {kInput, kWeight, kBias}) {
    if (gradients[of].defined() && gradients[of].requires_grad()) {
      gradients[of].register_hook([owner = guard.shared_from_this()](const at::Tensor& /*grad*/) {
        owner->skip("the derivative of a gradient");
      });
    }
  }
}

}  // namespace

Slots Site::slots() const {
  return has_weights() ? Slots{&guard->slot(weight_name), &guard->slot(bias_name)} : Slots{};
}

Slots Site::slots_if_parameter(const at::Tensor& weight) const {
  const Slots all = slots();
  const bool is_parameter =
      all.weight != nullptr && weight.defined() && is_checkable(weight) &&
      ((weight.is_leaf() && weight.requires_grad()) || all.weight->value.may_follow(weight));
  return is_parameter ? all : Slots{};
}

bool are_checkable(const Operands& operands) {
  const auto checkable = [](const at::Tensor& tensor) {
    return !tensor.defined() || is_checkable(tensor) || is_checkable(physical(tensor));
  };
  return checkable(operands.input) && checkable(operands.weight) && checkable(operands.bias);
}

at::Tensor compute(const Operation& operation, const Operands& operands) {
  const auto restore =
      doing(current_activity == Activity::none ? Activity::checked : current_activity);
  // Below autograd is quicker, but dispatch modes would see operators that are not yet decomposed.
  if (!operation.consults_autograd(operands) &&
      !c10::impl::tls_is_dispatch_key_included(c10::DispatchKey::Python)) {
    const at::AutoDispatchBelowADInplaceOrView below_autograd;
    return operation.forward_unseen(operands);
  }
  const at::NoGradGuard no_grad;
  const at::Tensor output = operation.forward(operands);
  return output.is_view() ? output.tensor_data() : output;
}

void check_forward(Guard& guard, const Operation& operation, const Operands& operands,
                   Weights& weights, const at::Tensor& output,
                   c10::impl::LocalDispatchKeySet outside, Hasher* hasher) {
  if (!is_checkable(output)) {
    guard.skip("a result that is not a dense tensor of real numbers");
    return;
  }
  const auto run_again = [&] {
    return repeat(outside, [&] { return compute(operation, operands); });
  };
  operation.check_forward(Result(guard, Stage::forward, "output", output, run_again, hasher),
                          operands, weights);
}

Operands checked_backward(const Site& site, const Operation& operation, const at::Tensor& grad,
                          const Operands& saved, Mask mask, const Operands& ledger) {
  Guard& guard = *site.guard;
  Operands gradients = operation.backward(grad, saved, mask);
  const Slots slots = site.slots();
  const auto expect_updates = c10::make_scope_exit([&] {
    for (const Operand of : {kWeight, kBias}) {
      if (mask.at(of) && site.has_weights()) {
        (of == kWeight ? slots.weight : slots.bias)->value.expect_update(gradients[of]);
        ++guard.gradients();
      }
    }
  });
  if (!can_read(grad, saved, gradients)) {
    guard.skip("a gradient that is not a dense tensor of the layer's type");
    return gradients;
  }
  count_second_derivatives(guard, gradients);

  const Unobserved unobserved;
  const auto check = [&](const std::vector<at::Tensor>& slice) {
    const at::Tensor& delta = slice[3];
    const Operands operands{slice[4], slice[5]};
    const bool has_weight = operands.weight.defined() && !operands.weight.is_meta();
    Weights weights(guard, has_weight ? slots : Slots{}, operands.weight, operands.bias);
    for (const Operand of : {kInput, kWeight, kBias}) {
      if (!slice[of].defined()) {
        continue;
      }
      const auto run_again = [&] {
        return repeat(unobserved.outside(),
                      [&] { return at::Tensor(operation.backward(delta, operands, mask)[of]); });
      };
      const auto [stage, name] = name_of(site, of);
      Slot* slot = ledger[of].defined() ? (of == kWeight ? slots.weight : slots.bias) : nullptr;
      auto entry = slot ? slot->gradient.open(slice[of], ledger[of].grad()) : Ledger::Entry();
      const Result result(guard, stage, name, slice[of], run_again,
                          entry.hasher ? &*entry.hasher : nullptr);
      entry.parity =
          operation.check_gradient(of, result, delta, operands, weights, slot != nullptr);
      if (slot != nullptr) {
        if (auto report = slot->gradient.announce(std::move(entry), ledger[of].grad(),
                                                  slot->value.name(), guard.repairs())) {
          guard.resolve(*report);
        }
      }
    }
  };
  for_each_slice(
      {gradients.input, gradients.weight, gradients.bias, grad, saved.input, saved.weight}, check);
  return gradients;
}

Activity activity() { return current_activity; }

}  // namespace checknn::detail
