#pragma once

// Where a tensor lies, and whether it has been changed openly.

#include <ATen/core/Tensor.h>

namespace checknn::detail {

// Whether this is an ordinary tensor with strides, whose memory we can read.
bool is_readable(const at::Tensor& tensor);
// Whether it also holds real floating-point values.
bool is_checkable(const at::Tensor& tensor);

inline c10::StorageImpl* storage_of(const at::Tensor& tensor) {
  return tensor.unsafeGetTensorImpl()->unsafe_storage().unsafeGetStorageImpl();
}

// Bytes of a storage.
struct Span {
  int64_t begin = 0;
  int64_t end = 0;

  bool meets(const Span& other) const { return begin < other.end && other.begin < end; }
  bool holds(const Span& other) const { return begin <= other.begin && other.end <= end; }
  bool operator==(const Span&) const = default;
};

// From a tensor's first element to its last.
Span span_of(const at::Tensor& tensor);
// Whether both span the same bytes, with elements of the same size.
bool is_same_memory(const at::Tensor& a, const at::Tensor& b);
// False if its strides show that no two elements share memory. ATen cannot tell that of a slice.
bool may_overlap_itself(const at::Tensor& tensor);
// The stretches that hold its elements, where those lie more than `gap` bytes apart.
c10::SmallVector<Span, 1> spans_of(const at::Tensor& tensor, int64_t gap);

// A plain tensor over a storage, made without the dispatcher. The offset counts elements.
at::Tensor tensor_over(c10::Storage storage, c10::ScalarType dtype, at::IntArrayRef sizes,
                       at::IntArrayRef strides, int64_t offset);

// All that PyTorch changes to announce an edit: the memory, the version counter or its count. It
// keeps neither the tensor nor its memory alive.
class Identity {
 public:
  Identity() = default;
  explicit Identity(const at::Tensor& tensor);

  bool is(const at::Tensor& tensor) const;
  // The tensor itself or a view of it, perhaps edited since, but not its `.data`.
  bool shares_versions(const at::Tensor& tensor) const;
  // The same memory, whatever has been written there since.
  bool is_memory_of(const at::Tensor& tensor) const;

  // Passes over the next announcement, which is of an edit that we have seen already.
  void expect_announcement() { spare_versions_ = 1; }
  // Acts as if an edit had been announced.
  void outdate() { spare_versions_ = -1; }

  // The tensor again, or an undefined one if its memory has gone.
  at::Tensor tensor() const;

 private:
  // Holding the storage weakly keeps its address from being used again.
  c10::weak_intrusive_ptr<c10::StorageImpl> storage_{c10::intrusive_ptr<c10::StorageImpl>()};
  c10::VariableVersion counter_{c10::VariableVersion::DISABLED};
  const void* data_ = nullptr;
  at::DimVector sizes_;
  at::DimVector strides_;
  int64_t offset_ = 0;
  int64_t numel_ = 0;
  c10::ScalarType dtype_ = c10::ScalarType::Undefined;
  int64_t version_ = 0;
  int64_t spare_versions_ = 0;
};

}  // namespace checknn::detail
