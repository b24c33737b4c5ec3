#include "checknn/checks/snapshot.h"

#include <ATen/ATen.h>

#include "checknn/kernels/simd.h"

namespace checknn::detail {
namespace {

constexpr size_t kMostStrayPages = 4;
// Damage that cannot be undone is stray only if at most one page in this many has it.
constexpr int64_t kPagesPerStrayPage = 8;

// What `.data.mul_`, `.data.clamp_` and masking through `.data` do to a tensor.
bool looks_deliberate(const at::Tensor& values, const Burst& burst) {
  if (2 * std::ssize(burst.changes) > values.count_nonzero().item<int64_t>() && burst.bits > 1) {
    return true;
  }
  const auto lowest = values.min().item<double>();
  const auto highest = values.max().item<double>();
  return std::ranges::all_of(burst.changes, [&](const Burst::Change& change) {
    const bool masked = change.now == 0 || change.now == -std::numeric_limits<double>::infinity();
    return (masked && burst.bits > 1) || (change.now == highest && change.was > highest) ||
           (change.now == lowest && change.was < lowest);
  });
}

}  // namespace

void Snapshot::take(const at::Tensor& tensor) {
  identity_ = Identity(tensor);
  checksums_.take(Memory(tensor).bytes());
}

Snapshot::Finding Snapshot::verify(const at::Tensor& tensor, std::string_view name) const {
  const Memory memory(tensor);
  const auto damaged = checksums_.compare(memory.bytes()).damaged;
  if (damaged.empty()) {
    return {};
  }
  if (damaged.size() > kMostStrayPages) {
    return {State::edited};
  }
  const auto burst = memory.solve(checksums_, damaged);
  const bool stray = burst ? !looks_deliberate(memory.values(), *burst)
                           : std::ssize(damaged) * kPagesPerStrayPage <= checksums_.pages();
  if (!stray) {
    return {State::edited};
  }
  Report report = memory.report(name, damaged, burst);
  report.message +=
      " It changed in memory. If you changed it on purpose, do so under torch.no_grad() rather "
      "than through .data or NumPy.";
  return {State::faulty, std::move(report), burst};
}

}  // namespace checknn::detail
