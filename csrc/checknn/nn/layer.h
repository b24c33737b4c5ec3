#pragma once

#include <memory>
#include <string>

#include "checknn/codes/code.h"
#include "checknn/monitor/monitor.h"

namespace checknn {

namespace detail {
class Guard;
}

/// The last, optional argument of every checked module's constructor.
struct CheckOptions {
  Code code = {};
  std::shared_ptr<Monitor> monitor = nullptr;  ///< By default a new one, which raises.
};

/// What all checked modules have in common. A copy shares the monitor, and keeps any seal.
class CheckedLayer {
 public:
  CheckedLayer(std::string name, const CheckOptions& options);
  CheckedLayer(const CheckedLayer& other);
  CheckedLayer& operator=(const CheckedLayer& other);
  virtual ~CheckedLayer() = default;

  std::shared_ptr<Monitor> monitor() const;
  void set_monitor(std::shared_ptr<Monitor> monitor);
  Code code() const;

  /// Internal.
  detail::Guard& _guard() const { return *guard_; }

 private:
  std::shared_ptr<detail::Guard> guard_;
};

}  // namespace checknn
