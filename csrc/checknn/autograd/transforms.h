#pragma once

// Seeing through the wrappers of torch.func to the values inside.

#include <ATen/core/Tensor.h>
#include <c10/util/FunctionRef.h>

#include <vector>

namespace checknn::detail {

// Whether a compiler or exporter is running the program on stand-ins for tensors.
bool is_tracing();

// The tensor inside all wrappers, with any dimensions that vmap hides. It may be undefined.
const at::Tensor& physical(const at::Tensor& tensor);

// Calls `visit` with plain tensors, once for each index that vmap maps over.
void for_each_slice(std::vector<at::Tensor> tensors,
                    c10::function_ref<void(const std::vector<at::Tensor>&)> visit);

}  // namespace checknn::detail
