#pragma once

#include "checknn/tensors/backend.h"

namespace checknn::detail {

// For other devices, and for the CPU too once the kernels "portable" are selected.
const Backend& device_backend();

// While it lives, this thread reads tensors on the CPU, whichever kernels are selected.
class OnHost {
 public:
  explicit OnHost(bool on_host = true);
  OnHost(const OnHost&) = delete;
  OnHost& operator=(const OnHost&) = delete;
  ~OnHost();

 private:
  bool was_on_host_;
};

}  // namespace checknn::detail
