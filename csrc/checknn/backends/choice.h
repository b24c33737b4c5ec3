#pragma once

// Which screens serve some tensors on a device: fused ones if the tensors are large and the kernels
// have passed their self-test there, and otherwise ATen's.

#include <variant>

#include "checknn/backends/fused_screens.h"

namespace checknn::detail {

// Calls `use` with the screens for these tensors, of which some may be undefined. If a fused kernel
// fails, it warns, and calls `use` again with ATen's, which serve that device from then on.
void with_screens(c10::ArrayRef<at::Tensor> tensors, c10::function_ref<void(const Screens&)> use);

// Gives a device's fused kernels, or says why it has none. There are none until this is set.
using KernelFinder = std::function<std::variant<Launch, std::string>(c10::Device)>;
void set_kernel_finder(KernelFinder finder);

// Runs the kernels' self-test in every type, and says which screens large tensors get, and why.
std::string describe_screens(c10::Device device);

// A fused kernel takes the host far longer to launch than one of ATen's, and cannot share a launch
// with other layers. So it gets only calls whose tensors have more bytes than this.
std::atomic<int64_t>& least_fused_bytes();
// In such a call for a step, tensors up to this size are copied together.
int64_t most_copied_bytes();

}  // namespace checknn::detail
