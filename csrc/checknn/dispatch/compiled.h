#pragma once

// A compiler's own kernels never reach the dispatcher. All that we can do is to say that they ran.

#include <ATen/record_function.h>

#include "checknn/dispatch/scope.h"

namespace checknn::detail {

// Counts a piece of a compiled graph as unchecked.
void count_compiled(Guard& guard);

// Does so for each region of torch.compile that this thread enters, inside a scope, while it lives.
// It slows every operator a little.
class CompilerWatch {
 public:
  CompilerWatch();
  CompilerWatch(const CompilerWatch&) = delete;
  CompilerWatch& operator=(const CompilerWatch&) = delete;
  ~CompilerWatch();

 private:
  at::CallbackHandle handle_;
};

}  // namespace checknn::detail
