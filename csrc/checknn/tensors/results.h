#pragma once

// What the checksums say of a result, apart from any operator's reads and writes.

#include <span>

#include "checknn/tensors/table.h"

namespace checknn::detail {

// Whether the host can take its checksums, page by page.
bool has_pages(const at::Tensor& tensor);
Hasher::Pages pages_of(std::span<const Span> spans);
bool fills_storage(const at::Tensor& tensor);

// Whether every page of a result has checksums, and matches them.
bool is_as_written(const at::Tensor& result);
// Whether all of its storage has checksums, as a result or as a stored tensor.
bool is_wholly_guarded(const at::Tensor& tensor);
// Whether its storage matches its checksums, but for these spans, which rise and are being written.
bool is_intact_outside(const at::Tensor& tensor, std::span<const Span> written);
// Its next reader takes a result's values as right. It may be undefined.
void forget_result(const at::Tensor& result);
// Those of a whole gradient, if nothing but further gradients has been added to it.
GradientParities parities_of_gradient(const at::Tensor& gradient);

}  // namespace checknn::detail
