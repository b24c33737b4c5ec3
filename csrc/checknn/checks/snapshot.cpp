#include "checknn/checks/snapshot.h"

#include <ATen/ATen.h>

#include "checknn/kernels/precision.h"

namespace checknn::detail {
namespace {

constexpr size_t kMostStrayPages = 4;

// What scaling, clamping and masking through `.data` do to a tensor.
bool looks_deliberate(const at::Tensor& values, const Burst& burst) {
  const auto scalable = values.nan_to_num(0, 0, 0).count_nonzero().item<int64_t>();
  const auto lowest = values.min().item<double>();
  const auto highest = values.max().item<double>();
  return 2 * std::ssize(burst.changes) > scalable ||
         std::ranges::all_of(burst.changes, [&](const Burst::Change& change) {
           return change.now == 0 || change.now == -kInfinity ||
                  (change.now == highest && change.was > highest) ||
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
  const Unobserved unobserved;
  const auto burst = memory.solve(checksums_, damaged);
  if (!burst || looks_deliberate(memory.values(), *burst)) {
    return {State::edited};
  }
  Report report = memory.report(name, damaged, burst);
  report.message +=
      " It changed in memory. If you changed it on purpose, do so under torch.no_grad() rather "
      "than through .data or NumPy.";
  return {State::faulty, std::move(report), burst};
}

}  // namespace checknn::detail
