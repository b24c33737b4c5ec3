#include "checknn/backends/value_sums.h"

#include <ATen/ATen.h>

#include <cstring>

#include "checknn/tensors/memory.h"

namespace checknn::detail {
namespace {

uint32_t weight_at(uint32_t position) { return position * (2 * position + 1); }

// Each bit of a weight depends only on the same and lower bits of its position.
uint32_t position_with(uint32_t weight) {
  uint32_t position = 0;
  for (uint32_t bit = 1; bit != 0; bit <<= 1) {
    position |= (weight_at(position) ^ weight) & bit;
  }
  return position;
}

}  // namespace

ValueSums ValueSums::read(const at::Tensor& sums) {
  ValueSums all;
  std::memcpy(all.sums.data(), sums.cpu().const_data_ptr(), sizeof(all.sums));
  return all;
}

ValueSums ValueSums::of(const at::Tensor& dense) {
  const Memory memory(dense);
  const Bytes bytes = memory.bytes();
  const size_t size = dense.element_size();
  ValueSums all;
  for (size_t position = 0; position < bytes.size() / size; ++position) {
    uint64_t bits = 0;
    std::memcpy(&bits, &bytes[position * size], size);
    all.sums[0] += bits;
    all.sums[1] += bits * weight_at(position);
    all.sums[2] += bits * bits;
  }
  return all;
}

// A change of d = now − was adds d, d·w(p) and d·(now + was). Neither product is beyond 2⁶⁴.
std::optional<ChangedValue> explain(const ValueSums& before, const ValueSums& after, int64_t count,
                                    int64_t element_size) {
  const bool has_risen = static_cast<int64_t>(after.sums[0] - before.sums[0]) > 0;
  const auto change = [&](size_t i) {
    return has_risen ? after.sums.at(i) - before.sums.at(i) : before.sums.at(i) - after.sums.at(i);
  };
  const uint64_t step = change(0);
  if (element_size > 4 || step == 0 || change(1) % step != 0 || change(2) % step != 0) {
    return std::nullopt;
  }
  const uint64_t weight = change(1) / step;
  const uint64_t total = change(2) / step;
  const uint64_t lower = (total - step) / 2;
  const int64_t position = position_with(weight);
  if (weight >> 32 != 0 || position >= count || total < step || (total - step) % 2 != 0 ||
      (lower + step) >> (8 * element_size) != 0) {
    return std::nullopt;
  }
  return has_risen ? ChangedValue{position, lower, lower + step}
                   : ChangedValue{position, lower + step, lower};
}

}  // namespace checknn::detail
