#include <c10/core/CPUAllocator.h>

#include <atomic>
#include <cstring>

#include "device.h"

namespace simulated {
namespace {

// No address has this bit, so the host crashes if it follows one of the device's.
constexpr uintptr_t kTag = uintptr_t{1} << 52;

constexpr size_t kMostStaleBytes = size_t{1} << 16;

std::atomic<int64_t> bytes_in_use = 0;
std::atomic<int64_t> peak_bytes = 0;
std::atomic<int64_t> bytes_at_start = 0;

void* toggled(const void* address) {
  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  return address ? reinterpret_cast<void*>(reinterpret_cast<uintptr_t>(address) ^ kTag) : nullptr;
}

c10::Storage host_memory(size_t bytes) {
  return {c10::Storage::use_byte_size_t(), static_cast<int64_t>(bytes), c10::GetCPUAllocator()};
}

struct Allocator final : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    // A caching allocator hands out whatever its blocks last held.
    static std::atomic<int> blocks = 0;
    const c10::Storage host = host_memory(bytes);
    std::fill_n(static_cast<char*>(host.mutable_data()), std::min(bytes, kMostStaleBytes),
                static_cast<char>(++blocks));
    return on_device(host);
  }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    std::memcpy(toggled(to), toggled(from), bytes);
  }
};

}  // namespace

c10::Allocator* allocator() {
  static auto* const instance = new Allocator;
  return instance;
}

c10::Storage host_view(const c10::Storage& storage) {
  return {c10::Storage::use_byte_size_t(), storage.nbytes(),
          c10::DataPtr(toggled(storage.data()), c10::kCPU), c10::GetCPUAllocator(),
          /*resizable=*/true};
}

c10::DataPtr on_device(const c10::Storage& host) {
  count_allocation();
  peak_bytes = std::max<int64_t>(peak_bytes, bytes_in_use += static_cast<int64_t>(host.nbytes()));
  const auto release = [](void* held) {
    const std::unique_ptr<c10::Storage> storage(static_cast<c10::Storage*>(held));
    bytes_in_use -= static_cast<int64_t>(storage->nbytes());
  };
  return {toggled(host.data()), new c10::Storage(host), release, c10::Device(kType, 0)};
}

int64_t take_peak_bytes() {
  const int64_t now = bytes_in_use;
  return peak_bytes.exchange(now) - bytes_at_start.exchange(now);
}

}  // namespace simulated
