#pragma once

#include "checknn/backends/screen.h"
#include "checknn/rules/call.h"

namespace checknn::detail {

// For a call on a device that has run: screens that work its result out again from its operands.
// There are none unless it is an activation, a copy or plain arithmetic, and the device's screens
// can do that for less than a second run.
std::vector<Screen> screens_by_formula(const Call& call);

}  // namespace checknn::detail
