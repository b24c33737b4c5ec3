#include "checknn/backends/choice.h"

#include <fmt/format.h>

#include <map>

#include "checknn/backends/arithmetic.h"
#include "checknn/backends/flat_buffer.h"
#include "checknn/backends/fused_selftest.h"
#include "checknn/monitor/errors.h"
#include "checknn/monitor/monitor.h"
#include "checknn/tensors/forks.h"

namespace checknn::detail {
namespace {

struct Choice {
  const FusedScreens* screens = nullptr;  // Never destroyed, since pending checks refer to it.
  std::string why_not;
  // For each type whose self-test has begun. Other threads use ATen's screens meanwhile.
  std::map<c10::ScalarType, bool> has_passed;
};

struct Choices {
  std::mutex mutex;
  KernelFinder finder = [](c10::Device /*device*/) { return "Triton needs Python"; };
  std::unordered_map<c10::Device, Choice> by_device;
};

void fall_back(c10::Device device, const std::string& reason) {
  auto& all = process_wide<Choices>();
  std::unique_lock lock(all.mutex);
  Choice& choice = all.by_device[device];
  if (std::exchange(choice.screens, nullptr) == nullptr) {
    return;
  }
  choice.why_not = reason;
  lock.unlock();
  environment().log(fmt::format(
      "checknn: cannot use Triton's screens on {}: {}. ATen's are used instead, which are slower "
      "and do not guard results in memory. Set CHECKNN_SCREENS=aten to choose them without this "
      "warning.",
      device.str(), reason));
}

// Expects the lock to be held, and lets go of it to ask the finder.
Choice& choice_for(c10::Device device, std::unique_lock<std::mutex>& lock) {
  auto& all = process_wide<Choices>();
  if (!all.by_device.contains(device)) {
    const KernelFinder finder = all.finder;
    lock.unlock();
    Choice found;
    const auto failure = attempt([&] {
      const auto kernels = finder(device);
      const Launch* launch = std::get_if<Launch>(&kernels);
      found = launch ? Choice{new FusedScreens(*launch)} : Choice{{}, std::get<1>(kernels)};
    });
    found.why_not = failure.value_or(found.why_not);
    lock.lock();
    all.by_device.emplace(device, std::move(found));
  }
  return all.by_device[device];
}

const FusedScreens* tested_screens(c10::Device device, c10::ScalarType dtype) {
  auto& all = process_wide<Choices>();
  std::unique_lock lock(all.mutex);
  Choice& choice = choice_for(device, lock);
  const FusedScreens* screens = choice.screens;
  if (const auto [entry, is_new] = choice.has_passed.try_emplace(dtype); !is_new || !screens) {
    return entry->second ? screens : nullptr;
  }
  lock.unlock();
  std::optional<std::string> failure;
  try {
    failure = attempt([&] { test_fused_screens(*screens, at::device(device).dtype(dtype)); });
  } catch (...) {  // After Ctrl-C, the next use begins again.
    lock.lock();
    all.by_device[device].has_passed.erase(dtype);
    throw;
  }
  if (failure) {
    fall_back(device, *failure);
  }
  lock.lock();
  all.by_device[device].has_passed[dtype] = !failure;
  return all.by_device[device].screens;
}

const FusedScreens* fused_screens_for(c10::ArrayRef<at::Tensor> tensors) {
  const at::Tensor& first = tensors.front();
  int64_t bytes = 0;
  for (const at::Tensor& tensor : tensors) {
    bytes += tensor.defined() ? static_cast<int64_t>(tensor.nbytes()) : 0;
  }
  const auto suits = [&](const at::Tensor& tensor) {
    return fits_fused_kernels(tensor) && (!tensor.defined() || tensor.device() == first.device());
  };
  if (bytes <= least_fused_bytes() || !std::ranges::all_of(tensors, suits) ||
      is_capturing(first.device())) {
    return nullptr;
  }
  return tested_screens(first.device(),
                        is_fused_float(first.scalar_type()) ? first.scalar_type() : at::kFloat);
}

}  // namespace

void with_screens(c10::ArrayRef<at::Tensor> tensors, c10::function_ref<void(const Screens&)> use) {
  if (const FusedScreens* fused = fused_screens_for(tensors)) {
    try {
      return use(*fused);
    } catch (const LaunchFailure& failure) {
      fall_back(tensors.front().device(), failure.what());
    }
  }
  use(aten_screens());
}

void set_kernel_finder(KernelFinder finder) {
  auto& all = process_wide<Choices>();
  const std::scoped_lock lock(all.mutex);
  all.finder.swap(finder);
  all.by_device.clear();
}

std::string describe_screens(c10::Device device) {
  const Unobserved unobserved;
  for (const auto dtype : {at::kFloat, at::kBFloat16, at::kHalf}) {
    tested_screens(device, dtype);
  }
  std::unique_lock lock(process_wide<Choices>().mutex);
  const Choice& choice = choice_for(device, lock);
  return choice.screens != nullptr ? std::string(choice.screens->name())
                                   : fmt::format("{} ({})", aten_screens().name(), choice.why_not);
}

std::atomic<int64_t>& least_fused_bytes() {
  static std::atomic<int64_t> bytes = 4 * kSmallBytes;
  return bytes;
}

int64_t most_copied_bytes() { return std::min(kSmallBytes, least_fused_bytes().load()); }

}  // namespace checknn::detail
