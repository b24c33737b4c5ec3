#pragma once

// Tensors as raw memory: whether one has been changed openly, and what its bytes are.

#include <ATen/core/Tensor.h>
#include <c10/core/impl/LocalDispatchKeySet.h>

#include <optional>

#include "checknn/kernels/checksums.h"
#include "checknn/monitor/report.h"

namespace checknn::detail {

// Whether this is an ordinary dense tensor of real floating-point values that we can read.
bool is_checkable(const at::Tensor& tensor);

// The index of an element, from its position in the flattened tensor.
Index unravel(int64_t position, at::IntArrayRef sizes);
// A view of one element.
at::Tensor element_at(const at::Tensor& tensor, const Index& index);

// Hides the checks' own operators from autograd, version counters, autocast, tracers, function
// transforms and dispatch modes.
class Unobserved {
 public:
  Unobserved();

  // The state that this replaced.
  c10::impl::LocalDispatchKeySet outside() const { return outside_; }

 private:
  c10::impl::LocalDispatchKeySet outside_;
  c10::impl::ForceDispatchKeyGuard guard_;
};

// All that PyTorch changes to announce an edit: the object, its storage or its version.
class Identity {
 public:
  Identity() = default;
  explicit Identity(const at::Tensor& tensor);

  bool is(const at::Tensor& tensor) const { return is_after(0, tensor) && is_object(tensor); }
  // The same tensor or a view of it, perhaps edited since.
  bool is_object(const at::Tensor& tensor) const;
  // The same memory, whatever has been written there since.
  bool is_memory_of(const at::Tensor& tensor) const;
  // The same memory, after exactly this many announced edits.
  bool is_after(int64_t edits, const at::Tensor& tensor) const;

 private:
  // Holding the storage weakly keeps its address from being used again.
  c10::weak_intrusive_ptr<c10::StorageImpl> storage_{c10::intrusive_ptr<c10::StorageImpl>()};
  const void* object_ = nullptr;
  const void* data_ = nullptr;
  int64_t numel_ = 0;
  c10::ScalarType dtype_ = c10::ScalarType::Undefined;
  int64_t version_ = 0;
};

// Damage that the checksums can undo exactly.
struct Burst {
  struct Change {
    Index index;
    double was;
    double now;
  };

  std::vector<Checksums::Flip> flips;
  std::vector<Change> changes;
  int64_t bits = 0;
};

// A tensor's bytes: in place if it is dense and on the CPU, and otherwise a copy.
class Memory {
 public:
  explicit Memory(const at::Tensor& tensor);

  Bytes bytes() const;
  const at::Tensor& values() const { return copy_.defined() ? copy_ : tensor_; }

  std::optional<Burst> solve(const Checksums& checksums, const std::vector<int64_t>& pages) const;
  // Changes the tensor without announcing it. Applying the same flips again undoes that.
  void apply(const std::vector<Checksums::Flip>& flips) const;

  // Describes damage to these pages, all but the layer, the stage and the cure.
  Report report(std::string_view name, const std::vector<int64_t>& pages,
                const std::optional<Burst>& burst) const;

 private:
  Index index_at(int64_t byte) const;

  const at::Tensor& tensor_;
  at::Tensor copy_;
};

}  // namespace checknn::detail
