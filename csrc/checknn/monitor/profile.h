#pragma once

#include <chrono>
#include <cstdint>
#include <map>
#include <memory>
#include <string>
#include <string_view>

namespace checknn {

/// Seconds spent on one operator.
struct OperatorTime {
  double work = 0;      ///< In PyTorch's own kernel, the first time that it ran.
  double checking = 0;  ///< In all that checknn added.
};

namespace detail {

class Timesheet;

// Charges the time for which it lives, less that of those within it, to the latest Profiler.
class Timed {
 public:
  using Account = double OperatorTime::*;

  // The name must last as long as this does.
  Timed(std::string_view op, Account account);
  Timed(const Timed&) = delete;
  Timed& operator=(const Timed&) = delete;
  ~Timed();

 private:
  std::string_view op_;
  Account account_;
  std::shared_ptr<Timesheet> sheet_;
  Timed* outer_ = nullptr;
  std::chrono::steady_clock::time_point start_;
  double inner_seconds_ = 0;
};

}  // namespace detail

/// Measures where the cost of checking goes, on every thread, for as long as it lives.
class Profiler {
 public:
  /// The entry for verifying an optimizer's tensors before and after its step.
  static constexpr std::string_view kStep = "optimizer step";

  Profiler();
  Profiler(const Profiler&) = delete;
  Profiler& operator=(const Profiler&) = delete;
  ~Profiler();

  /// By operator, so far.
  std::map<std::string, OperatorTime> read() const;

 private:
  std::shared_ptr<detail::Timesheet> sheet_;
};

}  // namespace checknn
