#pragma once

// One kernel at the BackendSelect key of every operator that computes. That lies below autograd,
// autocast, function transforms and tensor subclasses, so it sees plain tensors and changes no
// choice of kernel.

namespace checknn::detail {

// Installs it, or extends it to operators that have been registered since. It is never removed.
void install_tap();

}  // namespace checknn::detail
