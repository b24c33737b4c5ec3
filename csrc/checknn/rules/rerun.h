#pragma once

// The rule for every operator that has no other: run it twice.

#include "checknn/rules/witness.h"

namespace checknn::detail {

CheckMethod rerun(Call& call);
CheckMethod rerun_with(Call& call, const WitnessOptions& options);

// Checks a call by its operator's rule. What that cannot judge, such as a row with a NaN among its
// operands, gets a second run.
CheckMethod check(Call& call);

}  // namespace checknn::detail
