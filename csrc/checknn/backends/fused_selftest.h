#pragma once

#include "checknn/backends/fused_screens.h"

namespace checknn::detail {

// Runs each fused kernel on a device, in one type, on right results and on wrong ones. It must
// agree with ATen's screens, and its checksums with the host's. Otherwise this throws.
void test_fused_screens(const FusedScreens& fused, const at::TensorOptions& options);

}  // namespace checknn::detail
