#pragma once

// Screens whose kernels read each tensor once, and take its checksums on the way. This class lays
// out their arguments. The kernels are Triton's, in `python/checknn/_triton`.

#include <ATen/core/stack.h>
#include <c10/core/Stream.h>

#include <mutex>
#include <unordered_map>

#include "checknn/backends/screens.h"

namespace checknn::detail {

// Launches a kernel once, on the current device and stream.
using Launch = std::function<void(std::string_view kernel, const torch::jit::Stack& arguments)>;

// A kernel could not be compiled or launched.
struct LaunchFailure : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// Whether the kernels' 32-bit offsets reach all of a tensor, which may be undefined.
bool fits_fused_kernels(const at::Tensor& tensor);
bool is_fused_float(c10::ScalarType dtype);

// The tensors must fit. For types and layouts that it has no kernel for, it gives ATen's screen.
class FusedScreens final : public Screens {
 public:
  explicit FusedScreens(Launch launch) : launch_(std::move(launch)) {}

  std::string_view name() const override { return "Triton"; }
  TensorVector encode_right(const at::Tensor& right) const override;
  Screen product(const DeviceProduct& product, const Tolerance& tolerance) const override;
  std::vector<Screen> elementwise(const DeviceFormula& formula) const override;
  std::vector<Screen> concatenation(const TensorVector& sources, int64_t axis,
                                    const at::Tensor& result) const override;
  Screen agreement(const at::Tensor& first, const at::Tensor& second) const override;
  TensorVector value_sums(const TensorVector& tensors) const override;
  at::Tensor value_sums_of_slice(const at::Tensor& slice, int64_t position) const override;
  std::vector<EncodedGroup> encode_groups(const TensorVector& x, const TensorVector& y,
                                          const std::optional<Formula>& formula) const override;
  at::Tensor ratios(const PredictedParities::Combination& combination) const override;

 private:
  struct Pointwise;

  // The most tensors that one launch takes in a list: `_LIST_LENGTH` in `launches.py`.
  static constexpr int64_t kMostListed = 16;

  void launch(std::string_view kernel, c10::Device device,
              const torch::jit::Stack& arguments) const;
  // Zeros for a kernel to add to. Many are made in one launch.
  at::Tensor new_tally(c10::Device device, int64_t sets = 4) const;
  at::Tensor encode_right(const at::Tensor& right, const at::Tensor& tally) const;
  std::vector<Screen> screen_of(const Pointwise& work) const;

  Launch launch_;
  mutable std::mutex mutex_;
  mutable std::unordered_map<c10::Stream, at::Tensor> zeros_;
};

}  // namespace checknn::detail
