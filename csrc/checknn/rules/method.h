#pragma once

#include <cstdint>
#include <string_view>

namespace checknn {

/// Where the second opinion on an activation comes from.
enum class Method : uint8_t {
  taylor,     ///< Short Taylor segments: fast, and close to the last bit.
  duplicate,  ///< A second evaluation, by the C library in float64: the paper's Fig. 9.
  paper,      ///< The paper's own coarse approximation of tanh, eq. 20–22.
};

Method parse_method(std::string_view name);

}  // namespace checknn
