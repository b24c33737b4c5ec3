#pragma once

// Tensors as raw memory.

#include <ATen/core/Tensor.h>
#include <c10/core/impl/LocalDispatchKeySet.h>

#include <optional>

#include "checknn/kernels/checksums.h"
#include "checknn/monitor/report.h"
#include "checknn/tensors/identity.h"

namespace checknn::detail {

// The index of an element, from its position in the flattened tensor.
Index unravel(int64_t position, at::IntArrayRef sizes);
// The same from its position in the memory of a dense tensor.
Index index_in_memory(int64_t position, at::IntArrayRef sizes, at::IntArrayRef strides);
// One element. A type such as an 8-bit float is shown by the number that its first byte makes.
double value_of(const std::byte* bytes, c10::ScalarType dtype);
// A view of one element.
at::Tensor element_at(const at::Tensor& tensor, const Index& index);

// Shows this thread's operators to the tap, or hides them, for as long as it lives.
class Visibility {
 public:
  explicit Visibility(bool visible);
  Visibility(const Visibility&) = delete;
  Visibility& operator=(const Visibility&) = delete;
  ~Visibility();

  static bool is_on();

 private:
  bool was_visible_;
};

// Hides the checks' own operators from autograd, version counters, autocast, tracers, function
// transforms, dispatch modes and the tap.
class Unobserved {
 public:
  Unobserved();

  // The state that this replaced.
  c10::impl::LocalDispatchKeySet outside() const { return outside_; }

 private:
  Visibility hidden_{false};
  c10::impl::LocalDispatchKeySet outside_;
  c10::impl::ForceDispatchKeyGuard guard_;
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
  // Undoes a burst, unless these pages would then still not match.
  bool restore(const Burst& burst, const Checksums& checksums,
               const std::vector<int64_t>& pages) const;

  // Describes damage to these pages, all but the layer, the stage and the cure.
  Report report(std::string_view name, const std::vector<int64_t>& pages,
                const std::optional<Burst>& burst) const;

  Index index_at(int64_t byte) const;

 private:
  const at::Tensor& tensor_;
  at::Tensor copy_;
};

}  // namespace checknn::detail
