#pragma once

// Screens on a device leave their status there, so that the host need not wait. Their cases lie in
// a docket until it is heard: one for each thread, and one for each running backward pass, which
// hears it at its end.

#include "checknn/device/screen.h"
#include "checknn/memory/guard.h"

namespace checknn::detail {

struct Case {
  std::shared_ptr<Guard> guard;
  std::vector<Screen> screens;
  // What `confirm` needs. They must be readable, and it is given them with the values of today.
  TensorVector kept;
  // Called after a trip, with whether the program has gone on meanwhile.
  std::function<void(const TensorVector& kept, bool is_late)> confirm;
};

// Both hear the docket at once if the policy is to repair, or if it keeps too much memory.
void file(Case filed);
// A stored tensor, to be verified.
void file(const Holder& holder);

// Waits for the device once, and acts on every trip. It raises the first fault that is fatal.
void hear(bool before_step = false);

// Whether any docket holds anything. It takes no lock.
bool has_cases();
// Before a write: gives the cases that keep this memory a copy of it.
void keep_from(const at::Tensor& target);

// The most memory that a docket keeps alive. CHECKNN_KEPT_MIB sets it at first.
std::atomic<int64_t>& most_kept_bytes();

}  // namespace checknn::detail
