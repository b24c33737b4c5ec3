#pragma once

// The rules that other rules hand some of their calls to.

#include "checknn/rules/operator.h"

namespace checknn::detail::rules {

Rule integers, quantised_values;

}  // namespace checknn::detail::rules
