#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <string>
#include <vector>

namespace checknn {
namespace detail {

// The matrices Ξ₀…Ξμ of a code, stacked: parity block t is Σᵢ Ξᵢ·(data block t−i).
struct Taps {
  std::string family;
  std::vector<int64_t> arguments;  // As given to the family's factory.
  int64_t data = 0;
  int64_t parities = 0;
  int64_t memory = 0;
  int64_t guaranteed_errors = 0;
  bool oscillates = false;     // Every row swings about zero, so like errors do not pile up.
  std::vector<double> values;  // (memory + 1)·parities rows of `data` values.

  // Derived from `values`.
  std::vector<float> narrow_values;
  double gain = 0;  // The largest norm of a column of any Ξᵢ.
};

Taps dft_taps(int64_t data, int64_t parities, int64_t memory);
Taps bch_taps(int64_t length, int64_t errors);

}  // namespace detail

/// A linear error-detecting code over the reals, for vectors of any size. Cheap to copy.
class Code {
 public:
  /// The default code, `Code::dft()`.
  Code();

  /// A terminated convolutional code with `parities` parities for each block of `data` values.
  /// Each block also enters the parities of the next `memory` blocks.
  static Code dft(int64_t data = 256, int64_t parities = 2, int64_t memory = 1);

  /// The systematic binary BCH code of `length` symbols that corrects `errors` errors, and so
  /// detects twice as many, read over the reals. Lengths other than 2ᵐ − 1 are shortened.
  static Code bch(int64_t length, int64_t errors);

  int64_t data() const { return taps_->data; }
  int64_t parities() const { return taps_->parities; }
  int64_t memory() const { return taps_->memory; }

  /// No pattern of this many wrong values in a vector, or fewer, leaves its parities unchanged.
  int64_t guaranteed_errors() const { return taps_->guaranteed_errors; }

  /// Γ in float64: one row per parity, one column per value.
  at::Tensor matrix(int64_t size) const;

  int64_t data_blocks(int64_t size) const { return (size + data() - 1) / data(); }
  int64_t parity_blocks(int64_t size) const { return size == 0 ? 0 : data_blocks(size) + memory(); }
  int64_t parity_count(int64_t size) const { return parity_blocks(size) * parities(); }

  std::string str() const;
  bool operator==(const Code&) const = default;

  /// Internal.
  const detail::Taps& _taps() const { return *taps_; }

 private:
  explicit Code(const detail::Taps& taps) : taps_(&taps) {}

  const detail::Taps* taps_;
};

}  // namespace checknn
