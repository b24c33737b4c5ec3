#pragma once

// Visits several tensors in step, broadcast to one shape, in runs along their innermost dimension.
// It touches only raw memory, so it shares no code with the kernels that it helps to check.

#include <ATen/core/Tensor.h>
#include <c10/util/FunctionRef.h>

#include <array>

namespace checknn::detail {

class Walk {
 public:
  static constexpr size_t kMostTensors = 16;
  using Steps = std::array<int64_t, kMostTensors>;

  // Value k of tensor i is at data[i] + k·steps[i], in bytes.
  struct Run {
    std::array<std::byte*, kMostTensors> data;
    Steps steps;
    int64_t count;
  };

  using Visit = c10::function_ref<void(const Run&)>;
  // Visits one thread's runs.
  using Share = c10::function_ref<void(Visit)>;

  // No two threads get the same element of the first tensor, so sums can be kept there.
  Walk(at::IntArrayRef shape, c10::ArrayRef<const at::Tensor*> tensors);

  // Calls `work` on each thread that it is worth.
  void share(c10::function_ref<void(Share)> work) const;
  void for_each(Visit visit) const;

 private:
  struct Axis {
    int64_t size;
    Steps steps;
  };

  void visit_range(size_t split, int64_t begin, int64_t end, Visit visit) const;

  size_t tensors_;
  int64_t numel_ = 1;
  std::array<std::byte*, kMostTensors> data_{};
  c10::SmallVector<Axis, 6> axes_;  // Innermost first.
};

}  // namespace checknn::detail
