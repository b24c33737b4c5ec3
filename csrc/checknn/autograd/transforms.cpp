#include "checknn/autograd/transforms.h"

#include <ATen/functorch/BatchedTensorImpl.h>
#include <ATen/functorch/TensorWrapper.h>
#include <c10/core/impl/TorchDispatchModeTLS.h>

namespace checknn::detail {
namespace {

const at::functorch::BatchedTensorImpl* as_batched(const at::Tensor& tensor) {
  return tensor.defined() ? at::functorch::maybeGetBatchedImpl(tensor) : nullptr;
}

const at::Tensor& without_gradients(const at::Tensor& tensor) {
  const bool wrapped = tensor.key_set().has(c10::DispatchKey::FuncTorchGradWrapper);
  return wrapped ? without_gradients(at::functorch::maybeGetTensorWrapper(tensor)->value())
                 : tensor;
}

}  // namespace

bool is_tracing() {
  using Key = c10::impl::TorchDispatchModeKey;
  using Modes = c10::impl::TorchDispatchModeTLS;
  return Modes::get_mode(Key::FAKE) || Modes::get_mode(Key::PROXY) ||
         Modes::get_mode(Key::FUNCTIONAL);
}

const at::Tensor& physical(const at::Tensor& tensor) {
  const at::Tensor& inner = without_gradients(tensor);
  const auto* batched = as_batched(inner);
  return batched ? physical(batched->value()) : inner;
}

void for_each_slice(std::vector<at::Tensor> tensors,
                    c10::function_ref<void(const std::vector<at::Tensor>&)> visit) {
  const at::functorch::BatchedTensorImpl* outermost = nullptr;
  for (at::Tensor& tensor : tensors) {
    tensor = at::Tensor(without_gradients(tensor));
    const auto* batched = as_batched(tensor);
    if (batched != nullptr && (outermost == nullptr || batched->level() > outermost->level())) {
      outermost = batched;
    }
  }
  if (outermost == nullptr) {
    visit(tensors);
    return;
  }
  for (int64_t index = 0; index < outermost->value().size(outermost->bdim()); ++index) {
    std::vector<at::Tensor> slices;
    for (const at::Tensor& tensor : tensors) {
      const auto* batched = as_batched(tensor);
      const bool mapped = batched != nullptr && batched->level() == outermost->level();
      slices.push_back(mapped ? batched->value().select(batched->bdim(), index) : tensor);
    }
    for_each_slice(std::move(slices), visit);
  }
}

}  // namespace checknn::detail
