#include "checknn/tensors/identity.h"

#include <cstring>

#include "checknn/kernels/precision.h"

namespace checknn::detail {
namespace {

using c10::DispatchKey;

constexpr c10::DispatchKeySet kUnreadable{
    DispatchKey::Python,     DispatchKey::Functionalize,    DispatchKey::Negative,
    DispatchKey::ZeroTensor, DispatchKey::FuncTorchBatched, DispatchKey::FuncTorchGradWrapper,
    DispatchKey::Batched,    DispatchKey::NestedTensor};

const c10::VariableVersion& counter_of(const at::Tensor& tensor) {
  return tensor.unsafeGetTensorImpl()->version_counter();
}

int64_t version_of(const at::Tensor& tensor) {
  return counter_of(tensor).enabled() ? counter_of(tensor).current_version() : 0;
}

// Steps in bytes, and sizes.
auto axes_by_step(const at::Tensor& tensor) {
  c10::SmallVector<std::pair<int64_t, int64_t>, 6> axes;
  for (int64_t axis = 0; axis < tensor.dim(); ++axis) {
    axes.emplace_back(tensor.stride(axis) * tensor.element_size(), tensor.size(axis));
  }
  std::ranges::sort(axes);
  return axes;
}

}  // namespace

bool is_readable(const at::Tensor& tensor) {
  const c10::StorageImpl* storage = storage_of(tensor);
  // Sharding and offloading leave tensors whose storage has been emptied.
  return storage != nullptr && !tensor.key_set().has_any(kUnreadable) &&
         storage->device_type() != at::kMeta && !storage->sym_nbytes().is_heap_allocated() &&
         span_of(tensor).end <= static_cast<int64_t>(storage->nbytes());
}

bool is_checkable(const at::Tensor& tensor) {
  return is_checkable(tensor.scalar_type()) && is_readable(tensor);
}

Span span_of(const at::Tensor& tensor) {
  if (tensor.numel() == 0) {
    return {};
  }
  int64_t extent = tensor.numel();
  if (!tensor.is_contiguous()) {
    extent = 1;
    for (int64_t axis = 0; axis < tensor.dim(); ++axis) {
      extent += (tensor.sizes()[axis] - 1) * tensor.strides()[axis];
    }
  }
  const int64_t size = tensor.element_size();
  return {tensor.storage_offset() * size, (tensor.storage_offset() + extent) * size};
}

bool is_same_memory(const at::Tensor& a, const at::Tensor& b) {
  return a.is_alias_of(b) && span_of(a) == span_of(b) && a.element_size() == b.element_size();
}

bool may_overlap_itself(const at::Tensor& tensor) {
  int64_t extent = tensor.element_size();
  for (const auto& [step, size] : axes_by_step(tensor)) {
    if (size > 1 && step < extent) {
      return true;
    }
    extent += step * (size - 1);
  }
  return false;
}

c10::SmallVector<Span, 1> spans_of(const at::Tensor& tensor, int64_t gap) {
  const Span all = span_of(tensor);
  if (all.end - all.begin <= gap || tensor.is_non_overlapping_and_dense()) {
    return {all};
  }
  c10::SmallVector<Span, 1> spans{{all.begin, all.begin + tensor.element_size()}};
  for (const auto& [step, size] : axes_by_step(tensor)) {
    const size_t count = spans.size();
    if (count == 1 && step <= spans[0].end - spans[0].begin + gap) {
      spans[0].end += step * (size - 1);
      continue;
    }
    for (size_t i = 0; i < count * (size - 1); ++i) {
      spans.push_back({spans[i].begin + step, spans[i].end + step});
    }
  }
  return spans;
}

at::Tensor tensor_over(c10::Storage storage, c10::ScalarType dtype, at::IntArrayRef sizes,
                       at::IntArrayRef strides, int64_t offset) {
  const c10::DispatchKeySet keys(c10::computeDispatchKey(dtype, at::kStrided, storage.device()));
  auto tensor = at::detail::make_tensor<c10::TensorImpl>(std::move(storage), keys,
                                                         c10::scalarTypeToTypeMeta(dtype));
  tensor.unsafeGetTensorImpl()->set_sizes_and_strides(sizes, strides, offset);
  return tensor;
}

Identity::Identity(const at::Tensor& tensor)
    : storage_(tensor.storage().getWeakStorageImpl()),
      counter_(counter_of(tensor)),
      data_(tensor.const_data_ptr()),
      sizes_(tensor.sizes()),
      strides_(tensor.strides()),
      offset_(tensor.storage_offset()),
      numel_(tensor.numel()),
      dtype_(c10::toUnderlying(tensor.scalar_type())),
      version_(version_of(tensor)) {}

bool Identity::is(const at::Tensor& tensor) const {
  const int64_t edits = version_of(tensor) - version_;
  return edits >= 0 && edits <= spare_versions_ && is_memory_of(tensor) && shares_versions(tensor);
}

bool Identity::shares_versions(const at::Tensor& tensor) const {
  // A VariableVersion is one pointer, which it has no other way of showing.
  static_assert(sizeof counter_ == sizeof(void*));
  return std::memcmp(static_cast<const void*>(&counter_),
                     static_cast<const void*>(&counter_of(tensor)), sizeof(void*)) == 0;
}

bool Identity::is_memory_of(const at::Tensor& tensor) const {
  return storage_._unsafe_get_target() == storage_of(tensor) && data_ == tensor.const_data_ptr() &&
         numel_ == tensor.numel() && dtype_ == c10::toUnderlying(tensor.scalar_type());
}

at::Tensor Identity::tensor() const {
  auto storage = storage_.lock();
  if (!storage) {
    return {};
  }
  const c10::InferenceMode like_the_original(!counter_.enabled());
  at::Tensor tensor = tensor_over(std::move(storage), dtype_, sizes_, strides_, offset_);
  tensor.unsafeGetTensorImpl()->set_version_counter(counter_);
  return is_readable(tensor) ? tensor : at::Tensor();
}

}  // namespace checknn::detail
