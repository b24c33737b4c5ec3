#pragma once

#include "checknn/rules/call.h"

namespace checknn::detail {

// A broken kernel agrees with its own second run. So when its turn comes, this compares a call with
// the same operator on contiguous float64 copies, which takes another path through the library.
void audit_by_witness(Call& call);

}  // namespace checknn::detail
