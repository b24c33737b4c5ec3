#pragma once

#include "checknn/rules/call.h"

namespace checknn::detail {

struct WitnessOptions {
  // The operator rounds nothing, so any difference is a fault.
  bool is_exact = false;
  // Stands in for an operator that has no float64 form.
  c10::function_ref<Call::Tensors(const torch::jit::Stack&)> in_float64 = nullptr;
};

// A broken kernel agrees with its own second run. So when its turn comes, this compares a call with
// the same operator on contiguous float64 copies, which takes another path through the library.
void audit_by_witness(Call& call, const WitnessOptions& options);

}  // namespace checknn::detail
