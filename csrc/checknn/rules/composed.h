#pragma once

#include "checknn/rules/call.h"

namespace checknn::detail {

// Tells an operator that is made of others, if one is running, what one of those has left.
void note_for_composed(const Call& inner);

// Whether the operators that a call is made of are counted in its place.
bool is_composed(const Operator& op);
// Whether it is another extension's.
bool is_foreign(const Operator& op);

}  // namespace checknn::detail
