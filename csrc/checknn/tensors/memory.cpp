#include "checknn/tensors/memory.h"

#include <ATen/ATen.h>
#include <ATen/Dispatch.h>
#include <fmt/format.h>
#include <fmt/ranges.h>

#include <bit>
#include <cstring>

#include "checknn/kernels/expression.h"
#include "checknn/kernels/pieces.h"
#include "checknn/kernels/simd.h"
#include "checknn/monitor/errors.h"
#include "checknn/tensors/exposure.h"

namespace checknn::detail {
namespace {

using c10::DispatchKey;

constexpr c10::DispatchKeySet kObservers =
    c10::autograd_dispatch_keyset_with_ADInplaceOrView | c10::autocast_dispatch_keyset |
    c10::DispatchKeySet{DispatchKey::Python,
                        DispatchKey::PythonTLSSnapshot,
                        DispatchKey::Tracer,
                        DispatchKey::VmapMode,
                        DispatchKey::FuncTorchVmapMode,
                        DispatchKey::FuncTorchDynamicLayerFrontMode,
                        DispatchKey::FuncTorchDynamicLayerBackMode};

thread_local bool is_visible = true;

}  // namespace

double value_of(const std::byte* bytes, c10::ScalarType dtype) {
  const auto shown = c10::toRealValueType(c10::toUnderlying(dtype));
  return AT_DISPATCH_ALL_TYPES_AND2(
      at::kBFloat16, at::kHalf, is_real(shown) && shown != at::kBool ? shown : at::kByte,
      "value_of", [&] { return static_cast<double>(c10::load<scalar_t>(bytes)); });
}

Index index_in_memory(int64_t position, at::IntArrayRef sizes, at::IntArrayRef strides) {
  Index index(sizes.size());
  for (size_t axis = 0; axis < sizes.size(); ++axis) {
    index[axis] = position / std::max<int64_t>(strides[axis], 1) % sizes[axis];
  }
  return index;
}

Index unravel(int64_t position, at::IntArrayRef sizes) {
  Index index(sizes.size());
  for (auto axis = std::ssize(sizes) - 1; axis >= 0; --axis) {
    index[axis] = position % sizes[axis];
    position /= sizes[axis];
  }
  return index;
}

at::Tensor element_at(const at::Tensor& tensor, const Index& index) {
  at::Tensor element = tensor;
  for (const int64_t coordinate : index) {
    element = element.select(0, coordinate);
  }
  return element;
}

Visibility::Visibility(bool visible) : was_visible_(std::exchange(is_visible, visible)) {}
Visibility::~Visibility() { is_visible = was_visible_; }
bool Visibility::is_on() { return is_visible; }

Unobserved::Unobserved()
    : outside_(c10::impl::tls_local_dispatch_key_set()),
      guard_(outside_.included_, outside_.excluded_ | kObservers) {}

Memory::Memory(const at::Tensor& tensor) : tensor_(tensor) {
  if (const bool dense = tensor.is_non_overlapping_and_dense(); !dense || !tensor.is_cpu()) {
    const Unobserved unobserved;
    copy_ = (dense ? tensor : tensor.contiguous()).cpu();
  }
}

Bytes Memory::bytes() const {
  return {static_cast<const std::byte*>(values().const_data_ptr()), values().nbytes()};
}

Index Memory::index_at(int64_t byte) const {
  return index_in_memory(byte / values().element_size(), values().sizes(), values().strides());
}

std::optional<Burst> Memory::solve(const Checksums& checksums,
                                   const std::vector<int64_t>& pages) const {
  auto flips = checksums.solve(bytes(), pages);
  if (!flips) {
    return std::nullopt;
  }
  Burst burst;
  burst.flips = std::move(*flips);
  const int64_t size = values().element_size();
  for (auto flip = burst.flips.begin(); flip != burst.flips.end();) {
    const int64_t start = flip->offset / size * size;
    alignas(double) std::array<std::byte, 2 * sizeof(double)> was{};
    std::memcpy(was.data(), &bytes()[start], size);
    for (; flip != burst.flips.end() && flip->offset < start + size; ++flip) {
      was.at(flip->offset - start) ^= flip->mask;
      burst.bits += std::popcount(std::to_integer<unsigned>(flip->mask));
    }
    burst.changes.push_back({index_at(start), value_of(was.data(), tensor_.scalar_type()),
                             value_of(&bytes()[start], tensor_.scalar_type())});
  }
  return burst;
}

void Memory::apply(const std::vector<Checksums::Flip>& flips) const {
  const auto watching = keep_watching(values());
  auto* data = static_cast<std::byte*>(values().mutable_data_ptr());
  for (const auto& flip : flips) {
    data[flip.offset] ^= flip.mask;
  }
  if (copy_.defined()) {
    copy_bits(tensor_, copy_.to(tensor_.device()));
  }
}

bool Memory::restore(const Burst& burst, const Checksums& checksums,
                     const std::vector<int64_t>& pages) const {
  apply(burst.flips);
  bool is_restored = false;
  std::ignore = attempt([&] {  // A device's memory is copied to the host again, which may fail.
    const Memory now(tensor_);
    is_restored = std::ranges::all_of(pages, [&](int64_t page) {
      return checksums.compare(now.bytes(), page, page + 1).damaged.empty();
    });
  });
  if (!is_restored) {
    apply(burst.flips);
  }
  return is_restored;
}

Report Memory::report(std::string_view name, const std::vector<int64_t>& pages,
                      const std::optional<Burst>& burst) const {
  Report report{.cause = Cause::memory, .tensor = std::string(name)};
  if (burst) {
    for (const auto& change : burst->changes) {
      if (report.locations.size() < Report::kMostLocations) {
        report.locations.push_back(change.index);
      }
    }
    const auto& first = burst->changes.front();
    report.syndrome = std::abs(first.now - first.was);
    report.message =
        describe_error(name, first.index, first.now, first.was, std::ssize(burst->changes));
  } else {
    const int64_t end = std::min((pages.back() + 1) * kPageBytes, std::ssize(bytes()));
    report.syndrome = std::numeric_limits<double>::infinity();
    report.message = fmt::format(
        "{} has more wrong values than can be restored, between [{}] and [{}].", printable(name),
        fmt::join(index_at(pages.front() * kPageBytes), ", "), fmt::join(index_at(end - 1), ", "));
  }
  return report;
}

}  // namespace checknn::detail
