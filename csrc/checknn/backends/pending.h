#pragma once

// A screen on a device leaves its status there, so that the host need not wait. Its check is
// pending in a queue until `Backend::synchronize` flushes that. Each thread has a queue, and so has
// each running backward pass, which flushes it at its end. The queue of a thread that has ended, or
// of a pass that has failed, goes with anyone's next flush.

#include "checknn/backends/screen.h"
#include "checknn/tensors/guard.h"

namespace checknn::detail {

struct PendingCheck {
  std::shared_ptr<Guard> guard;
  std::vector<Screen> screens;
  // What `confirm` needs. They must be readable, and it is given them with the values that they
  // have now.
  TensorVector kept;
  // Called after a trip, with whether the program has gone on meanwhile.
  std::function<void(const TensorVector& kept, bool is_late)> confirm;
};

// Under "repair", or if the queue keeps too much memory, this flushes it at once.
void enqueue(PendingCheck check);
// A stored tensor, to be verified.
void enqueue(const Holder& holder);

// The most memory that a queue keeps alive. CHECKNN_KEPT_MIB sets it at first.
std::atomic<int64_t>& most_kept_bytes();

// For a check that reached no verdict: restoring a weight that it read will not undo that read.
void note_unchecked_reads(const TensorVector& tensors);

}  // namespace checknn::detail
