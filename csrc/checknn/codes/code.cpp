#include "checknn/codes/code.h"

#include <ATen/ATen.h>
#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <mutex>

namespace checknn {
namespace {

using detail::Taps;

double largest_column_norm(const Taps& taps) {
  double largest = 0;
  for (int64_t tap = 0; tap <= taps.memory; ++tap) {
    for (int64_t column = 0; column < taps.data; ++column) {
      double square = 0;
      for (int64_t row = tap * taps.parities; row < (tap + 1) * taps.parities; ++row) {
        square += std::pow(taps.values[row * taps.data + column], 2);
      }
      largest = std::max(largest, square);
    }
  }
  return std::sqrt(largest);
}

// Builds each code once and keeps it for good, so that a Code is a bare pointer.
template <class... Arguments>
const Taps& intern(const std::string& family, Taps (*build)(Arguments...), Arguments... arguments) {
  static std::mutex mutex;
  static auto& known = *new std::map<std::vector<int64_t>, Taps>;
  const std::vector<int64_t> key{arguments...};
  const std::scoped_lock lock(mutex);
  if (!known.contains(key)) {
    Taps taps = build(arguments...);
    taps.family = family;
    taps.arguments = key;
    taps.narrow_values.assign(taps.values.begin(), taps.values.end());
    taps.gain = largest_column_norm(taps);
    known.emplace(key, std::move(taps));
  }
  return known.at(key);
}

}  // namespace

Code::Code() : Code(dft()) {}

Code Code::dft(int64_t data, int64_t parities, int64_t memory) {
  return Code(intern("dft", detail::dft_taps, data, parities, memory));
}

Code Code::bch(int64_t length, int64_t errors) {
  return Code(intern("bch", detail::bch_taps, length, errors));
}

at::Tensor Code::matrix(int64_t size) const {
  TORCH_CHECK_VALUE(size >= 0, "checknn: Code.matrix needs a size of 0 or more, but got ", size);
  auto gamma = at::zeros({parity_count(size), size}, at::kDouble);
  auto entries = gamma.accessor<double, 2>();
  for (int64_t column = 0; column < size; ++column) {
    const int64_t first_row = column / data() * parities();
    for (int64_t row = 0; row < (memory() + 1) * parities(); ++row) {
      entries[first_row + row][column] = taps_->values[row * data() + column % data()];
    }
  }
  return gamma;
}

std::string Code::str() const {
  return fmt::format("Code.{}({})", taps_->family, fmt::join(taps_->arguments, ", "));
}

}  // namespace checknn
