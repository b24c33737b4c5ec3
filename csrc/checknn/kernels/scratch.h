#pragma once

// Working memory that each thread keeps, so that the kernels allocate none. A call takes back what
// the previous call of the same function gave.

#include <cstddef>
#include <cstdint>

namespace checknn::detail {

// Zeroed space for the sums of one tile.
double* tile_scratch(int64_t count);

// Space for lines that have to be formed before they can be read. It is not zeroed.
std::byte* line_scratch(int64_t bytes);

}  // namespace checknn::detail
