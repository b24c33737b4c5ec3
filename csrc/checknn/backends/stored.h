#pragma once

// Guards many stored tensors on a device at once.

#include "checknn/backends/screen.h"
#include "checknn/backends/word_sums.h"
#include "checknn/tensors/guard.h"

namespace checknn::detail {

// Null unless they are those of the tensor as it is now.
std::shared_ptr<const WordSums> sums_of(const Holder& holder);

// Takes their values as right. Sealed ones are left as they are. `taken` may have some of their
// sums already.
void accept_together(const std::vector<Holder>& holders,
                     const std::vector<std::shared_ptr<const WordSums>>& taken = {});

struct StoredClaims {
  std::vector<Residual> residuals;
  std::vector<Holder> holders;   // One for each residual.
  std::vector<Holder> suspects;  // Sealed ones that have been edited openly.
};

// Compares them with their sums, and accepts those that have been edited openly.
StoredClaims screen_stored(const std::vector<Holder>& holders);

// After a trip: tells an edit from a fault, on the host, and acts by the policy.
void examine(const Holder& holder, bool before_step = false);

}  // namespace checknn::detail
