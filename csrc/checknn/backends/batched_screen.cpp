#include "checknn/backends/batched_screen.h"

#include <ATen/ATen.h>
#include <fmt/format.h>
#include <fmt/ranges.h>

#include "checknn/backends/flat_buffer.h"
#include "checknn/kernels/pieces.h"
#include "checknn/monitor/errors.h"
#include "checknn/tensors/identity.h"

namespace checknn::detail {
namespace {

int64_t bytes_spanned(const TensorVector& tensors) {
  int64_t bytes = 0;
  for (const at::Tensor& tensor : tensors) {
    bytes += span_of(tensor).end - span_of(tensor).begin;
  }
  return bytes;
}

// `count` tensors laid out as `model` is, which lie `apart` in a storage.
at::Tensor stacked_like(const at::Tensor& model, const c10::Storage& storage, int64_t offset,
                        int64_t count, int64_t apart) {
  at::DimVector sizes{count};
  at::DimVector strides{apart};
  sizes.append(model.sizes().begin(), model.sizes().end());
  strides.append(model.strides().begin(), model.strides().end());
  return tensor_over(storage, model.scalar_type(), sizes, strides, offset);
}

}  // namespace

BatchedScreen::BatchedScreen(Screen screen)
    : screen_(std::move(screen)),
      is_copied_(screen_.measures_stacks && bytes_spanned(screen_.tensors) <= kSmallBytes),
      held_(screen_.measured.empty() ? read() : std::exchange(screen_.measured, {})) {
  screen_.taken.clear();
  if (screen_.kind.empty()) {
    return;
  }
  key_ = screen_.kind + (is_copied_ ? " copied" : "");
  for (const at::Tensor& tensor : is_copied_ ? screen_.tensors : held_) {
    fmt::format_to(std::back_inserter(key_), " {} [{}] [{}]", c10::toString(tensor.scalar_type()),
                   fmt::join(tensor.sizes(), ","), fmt::join(tensor.strides(), ","));
  }
}

TensorVector BatchedScreen::read() const {
  TensorVector parts;
  for (const at::Tensor& tensor : screen_.tensors) {
    parts.push_back(is_copied_ ? stretch_of(tensor)
                               : stacked_like(tensor, tensor.storage(), tensor.storage_offset(),
                                              /*count=*/1, stretch_of(tensor).numel()));
  }
  return is_copied_ ? TensorVector{at::cat(parts)} : screen_.measure(parts);
}

int64_t BatchedScreen::bytes() const { return bytes_spanned(held_); }

Residual BatchedScreen::residual_of(const std::vector<const BatchedScreen*>& alike) {
  const BatchedScreen& first = *alike.front();
  TensorVector joined;
  for (size_t i = 0; i < first.held_.size(); ++i) {
    TensorVector parts;
    for (const BatchedScreen* check : alike) {
      parts.push_back(check->held_[i]);
    }
    joined.push_back(parts.size() == 1 ? parts.front() : at::cat(parts));
  }
  if (!first.is_copied_) {
    return first.screen_.residual(joined);
  }
  TensorVector stacks;
  int64_t offset = 0;
  for (const at::Tensor& model : first.screen_.tensors) {
    stacks.push_back(stacked_like(model, joined[0].storage(), offset, std::ssize(alike),
                                  first.held_[0].numel()));
    offset += stretch_of(model).numel();
  }
  return first.screen_.residual(first.screen_.measure(stacks));
}

bool BatchedScreen::is_unchanged() const {
  bool is_same = false;
  std::ignore = attempt([&] {
    is_same = std::ranges::all_of(screen_.tensors, is_readable) &&
              std::ranges::equal(held_, read(), have_same_bits);
  });
  return is_same;
}

}  // namespace checknn::detail
