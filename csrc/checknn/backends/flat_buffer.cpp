#include "checknn/backends/flat_buffer.h"

#include <ATen/ATen.h>

#include <bit>

#include "checknn/backends/arithmetic.h"
#include "checknn/tensors/identity.h"

namespace checknn::detail {

at::Tensor stretch_of(const at::Tensor& tensor) {
  const Span span = span_of(tensor);
  return tensor_over(tensor.storage(), tensor.scalar_type(),
                     {(span.end - span.begin) / tensor.element_size()}, {1},
                     tensor.storage_offset());
}

at::Tensor values_of(const at::Tensor& tensor, c10::ScalarType dtype) {
  const at::Tensor dense = tensor.is_non_overlapping_and_dense() ? tensor : tensor.contiguous();
  const Span span = span_of(dense);
  const auto size = static_cast<int64_t>(c10::elementSize(dtype));
  return tensor_over(dense.storage(), dtype, {(span.end - span.begin) / size}, {1},
                     span.begin / size);
}

at::Tensor as_integers(const at::Tensor& tensor) {
  constexpr std::array kTypes{at::kByte, at::kShort, at::kInt, at::kLong};
  return tensor_over(tensor.storage(), kTypes.at(std::countr_zero<uint64_t>(tensor.element_size())),
                     tensor.sizes(), tensor.strides(), tensor.storage_offset());
}

at::Tensor flat_buffer_of(const std::vector<at::Tensor>& vectors, int64_t width) {
  const at::Tensor zeros = constant_on(vectors.front().options(), c10::str("zeros ", width),
                                       [&] { return at::zeros({width}); });
  std::vector<at::Tensor> parts;
  for (const at::Tensor& vector : vectors) {
    parts.push_back(vector);
    if (const int64_t rest = vector.numel() % width; rest > 0) {
      parts.push_back(tensor_over(zeros.storage(), zeros.scalar_type(), {width - rest}, {1}, 0));
    }
  }
  return (parts.size() == 1 ? parts.front() : at::cat(parts)).view({-1, width});
}

at::Tensor copy_on(c10::Device device, const at::Tensor& tensor) {
  constexpr int64_t kAlignedTo = 64;
  const Span span = span_of(tensor);
  const int64_t begin = span.begin / kAlignedTo * kAlignedTo;
  const at::Tensor bytes = tensor_over(tensor.storage(), at::kByte, {span.end - begin}, {1}, begin)
                               .to(device, at::kByte, /*non_blocking=*/false, /*copy=*/true);
  return tensor_over(bytes.storage(), tensor.scalar_type(), tensor.sizes(), tensor.strides(),
                     (span.begin - begin) / tensor.element_size());
}

}  // namespace checknn::detail
