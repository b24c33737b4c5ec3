#pragma once

// Tensors on a device, laid end to end so that one launch serves them all.

#include <ATen/core/Tensor.h>

#include <vector>

namespace checknn::detail {

// Below this size a launch costs more than a copy, so tensors are copied together.
inline constexpr int64_t kSmallBytes = int64_t{1} << 20;
inline constexpr int64_t kMostFlatBytes = int64_t{1} << 26;

// All the memory from a tensor's first element to its last, as a vector. It is made without the
// dispatcher.
at::Tensor stretch_of(const at::Tensor& tensor);
// A tensor's values in the order of Memory::bytes, as a vector of this type.
at::Tensor values_of(const at::Tensor& tensor, c10::ScalarType dtype);

// The same bits, as integers. It must not be complex.
at::Tensor as_integers(const at::Tensor& tensor);

// Vectors of one type as the rows of a matrix. Zeros complete the last row of each. A lone vector
// that fills its rows is not copied.
at::Tensor flat_buffer_of(const std::vector<at::Tensor>& vectors, int64_t width);

// A copy with the very same strides and alignment.
at::Tensor copy_on(c10::Device device, const at::Tensor& tensor);

}  // namespace checknn::detail
