#include "checknn/autograd/apply.h"

#include <ATen/ATen.h>
#include <ATen/autocast_mode.h>
#include <torch/csrc/autograd/functions/utils.h>

#include "checknn/autograd/node.h"
#include "checknn/autograd/transforms.h"

namespace checknn::detail {
namespace {

using c10::DispatchKey;

bool has_tangent(const at::Tensor& tensor) {
  const auto* meta =
      static_cast<torch::autograd::AutogradMeta*>(tensor.unsafeGetTensorImpl()->autograd_meta());
  // Only a view can have a tangent without holding one. Asking is slow, so rule it out first.
  return meta != nullptr && (meta->fw_grad_ || meta->is_view_) &&
         tensor._fw_grad(/*level=*/0).defined();
}

// Whether we can read the operands, and no function transform or tangent is involved.
bool are_plain(const Operands& operands, c10::DispatchKeySet included) {
  const auto plain = [](const at::Tensor& tensor) {
    return !tensor.defined() || (is_checkable(tensor) && !has_tangent(tensor));
  };
  return !included.has(DispatchKey::FuncTorchDynamicLayerFrontMode) && plain(operands.input) &&
         plain(operands.weight) && plain(operands.bias);
}

at::Tensor apply_directly(const Site& site, const SharedOperation& operation,
                          const Operands& operands, Slots slots) {
  Guard& guard = *site.guard;
  Weights weights(guard, slots, operands.weight, operands.bias);
  weights.follow();
  const SharedSnapshot of_input = receive(guard, operands.input);
  if (!site.has_weights() && operands.weight.defined()) {
    receive(guard, operands.weight);
  }
  const auto node = CheckedBackward::make(site, operation, operands);
  if (node) {
    node->save_operands(operands, /*plain=*/true, of_input);
  }

  at::Tensor output = compute(*operation, operands);
  SharedSnapshot of_output;
  {
    const Unobserved unobserved;
    Handover handover(guard, output);
    check_forward(guard, *operation, operands, weights, output, unobserved.outside(),
                  handover.hasher());
    of_output = handover.finish();
  }
  if (node && output.is_floating_point()) {
    node->attach(output, of_output);
  }
  return output;
}

// Under torch.func or forward mode, the operation runs as PyTorch's own, and we check the values
// inside the wrappers. Our node then replaces PyTorch's, for the innermost derivative.
at::Tensor apply_transformed(const Site& site, const SharedOperation& operation,
                             const Operands& operands, bool stored) {
  Guard& guard = *site.guard;
  const at::Tensor& weight = physical(operands.weight);
  const Slots slots = stored && weight.defined() && weight.dim() == operands.weight.dim()
                          ? site.slots_if_parameter(weight)
                          : Slots{};
  Weights(guard, slots, weight, physical(operands.bias)).follow();
  at::Tensor output = operation->forward(operands);
  {
    const Unobserved unobserved;
    for_each_slice(
        {operands.input, operands.weight, operands.bias, output}, [&](const auto& slice) {
          const Operands plain{slice[0], slice[1], slice[2]};
          Weights weights(guard, slots, plain.weight, plain.bias);
          check_forward(guard, *operation, plain, weights, slice[3], unobserved.outside());
        });
  }
  if (has_tangent(output)) {
    guard.skip("a forward-mode tangent");
  }
  if (const auto node =
          output.requires_grad() ? CheckedBackward::make(site, operation, operands) : nullptr) {
    output = output.is_view() ? output.clone() : output;
    node->save_operands(operands, /*plain=*/false);
    node->attach(output);
  } else if (const at::Tensor& inner = physical(output); inner.grad_fn()) {
    const Unobserved unobserved;
    inner.register_hook([owner = guard.shared_from_this()](const at::Tensor& /*grad*/) {
      owner->skip("a backward pass taken outside of vmap or jvp");
    });
  }
  return output;
}

// `stored` is false for weights that are temporary copies of the layer's own.
at::Tensor route(const Site& site, const SharedOperation& operation, const Operands& operands,
                 bool stored) {
  const auto included = c10::impl::tls_local_dispatch_key_set().included_;
  const bool traced = included.has(DispatchKey::Tracer);
  const bool compiled =
      site.guard == nullptr || (included.has(DispatchKey::Python) && is_tracing());
  if (traced || compiled) {
    const auto* which = traced ? "checknn::apply" : "checknn::forward";
    return operation->traits.is_builtin ? call_operator(which, site, *operation, operands)
                                        : call_operator(which, site, *make_operation("gap", {}),
                                                        {operation->forward(operands)});
  }
  const bool plain = are_plain(operands, included);
  const bool checkable =
      (plain || are_checkable(operands)) && operation->accepts(*site.guard, operands);
  if (checkable && plain) {
    return apply_directly(site, operation, operands, stored ? site.slots() : Slots{});
  }
  if (checkable && operation->traits.is_builtin) {
    return apply_transformed(site, operation, operands, stored);
  }
  at::Tensor output = operation->forward(operands);
  if (!output.is_meta()) {
    site.guard->skip(checkable ? "an activation by duplication under a function transform"
                               : "a tensor that is sparse, nested, quantised, complex, integral, "
                                 "oddly shaped or of a subclass with operators of its own");
  }
  return output;
}

}  // namespace

at::Tensor apply(const Site& site, const SharedOperation& operation, const Operands& operands) {
  TORCH_CHECK(operands.input.defined(), "checknn: a layer was given an undefined tensor");
  const auto device = operands.input.device().type();
  const auto excluded = c10::impl::tls_local_dispatch_key_set().excluded_;
  if (!operation->traits.autocasts || excluded.isSupersetOf(c10::autocast_dispatch_keyset) ||
      !at::autocast::is_autocast_available(device) || !at::autocast::is_autocast_enabled(device)) {
    return route(site, operation, operands, /*stored=*/true);
  }

  // The product will read copies, so its parities say nothing about the weights themselves.
  if (site.guard != nullptr && !is_tracing() &&
      are_plain(operands, c10::impl::tls_local_dispatch_key_set().included_)) {
    Weights(*site.guard, site.slots(), operands.weight, operands.bias).verify();
  }
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(
      at::autocast::get_autocast_dispatch_key_from_device_type(device));
  const auto cast = [device](const at::Tensor& tensor) {
    return at::autocast::cached_cast(at::autocast::get_autocast_dtype(device), tensor, device);
  };
  return route(site, operation, {cast(operands.input), cast(operands.weight), cast(operands.bias)},
               /*stored=*/false);
}

// The check needs the input, so the operation runs out of place first.
at::Tensor apply_in_place(const Site& site, const SharedOperation& operation,
                          const at::Tensor& input) {
  const bool saves_input =
      !operation->traits.saves_output && torch::autograd::compute_requires_grad(input);
  input.copy_(apply(site, operation, {saves_input ? input.clone() : input}));
  if (site.guard != nullptr) {
    Handover(*site.guard, input).finish();
  }
  return input;
}

}  // namespace checknn::detail
