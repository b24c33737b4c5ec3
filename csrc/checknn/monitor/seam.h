#pragma once

#include <ATen/core/Tensor.h>

#include <atomic>
#include <functional>
#include <memory>
#include <mutex>

#include "checknn/monitor/report.h"

namespace checknn::detail {

// Every result passes through its layer's seam between being computed and being checked. Injected
// faults wait here, and the checks cannot tell whether one is armed.
class Seam {
 public:
  struct Fault {
    Stage stage = Stage::forward;
    bool on_bias = false;  // On the bias's gradient or update, rather than the weight's.
    bool persistent = false;
    std::function<void(const at::Tensor&)> corrupt;
    std::atomic<int64_t> strikes = 0;
  };

  void arm(std::shared_ptr<Fault> fault);
  void disarm(const std::shared_ptr<Fault>& fault);

  void pass(Stage stage, std::string_view name, const at::Tensor& tensor) const {
    if (armed_.load(std::memory_order_relaxed)) {
      strike(stage, name, tensor);
    }
  }

 private:
  void strike(Stage stage, std::string_view name, const at::Tensor& tensor) const;

  std::atomic<bool> armed_ = false;
  mutable std::mutex mutex_;
  std::vector<std::shared_ptr<Fault>> faults_;
};

}  // namespace checknn::detail
