#pragma once

#include <ATen/core/Tensor.h>

#include <array>
#include <optional>

namespace checknn::detail {

// The checksums of a dense result on a device. With b the bits of the value at position p in its
// memory, they are Σb, Σb·w(p) and Σb², modulo 2⁶⁴. Any kernel gets the same sums, however it
// walks the tensor, so each screen can take them on its way. The weight w(p) is p(2p + 1) modulo
// 2³²: no two positions share one, and two errors seldom look like one that lies between them.
struct ValueSums {
  static constexpr int64_t kCount = 3;

  // From a kernel's tensor of three integers. It waits for the device.
  static ValueSums read(const at::Tensor& sums);
  // Of a copy of the tensor, on the host.
  static ValueSums of(const at::Tensor& dense);

  bool operator==(const ValueSums&) const = default;

  std::array<uint64_t, kCount> sums{};
};

struct ChangedValue {
  int64_t position;
  uint64_t was;  // Its bits.
  uint64_t now;
};

// The one value whose change explains the difference. None for values of eight bytes.
std::optional<ChangedValue> explain(const ValueSums& before, const ValueSums& after, int64_t count,
                                    int64_t element_size);

}  // namespace checknn::detail
