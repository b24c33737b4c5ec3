#pragma once

#include <exception>
#include <memory>

#include "checknn/monitor/monitor.h"

namespace checknn {

namespace detail {
class Scope;
}

/// Checks every operator that this thread runs while it lives, and the backward passes that the
/// thread starts: plain torch::nn and torch::jit modules, losses, and any other code. It nests.
///
///     checknn::Checking checking{checknn::protect(*model)};
///
/// With a protected model's monitor, its weights are guarded too, and a report names the module
/// whose weights the operator read.
class [[nodiscard]] Checking {
 public:
  /// By default with a new monitor, which raises.
  explicit Checking(std::shared_ptr<Monitor> monitor = nullptr);
  /// The monitor must outlive it.
  explicit Checking(Monitor& monitor);
  Checking(const Checking&) = delete;
  Checking& operator=(const Checking&) = delete;
  /// Raises any fault that a device has yet to tell of, unless an exception is on its way.
  ~Checking() noexcept(false);

  const std::shared_ptr<Monitor>& monitor() const { return monitor_; }

 private:
  std::shared_ptr<Monitor> monitor_;
  std::unique_ptr<detail::Scope> scope_;
  int exceptions_ = std::uncaught_exceptions();
};

/// Waits for the verdicts on this thread's work on devices, and acts on them by each policy.
void synchronize();

}  // namespace checknn
