#include "checknn/monitor/profile.h"

#include <atomic>
#include <mutex>
#include <utility>
#include <vector>

namespace checknn {
namespace detail {

class Timesheet {
 public:
  std::mutex mutex;
  std::map<std::string, OperatorTime> times;
};

namespace {

std::atomic<bool> is_profiling = false;
std::mutex sheets_mutex;
std::vector<std::shared_ptr<Timesheet>> open_sheets;
thread_local Timed* innermost_timed = nullptr;

}  // namespace

Timed::Timed(std::string_view op, Account account) : op_(op), account_(account) {
  if (!is_profiling.load(std::memory_order_relaxed)) {
    return;
  }
  const std::scoped_lock lock(sheets_mutex);
  if (!open_sheets.empty()) {
    sheet_ = open_sheets.back();
    outer_ = std::exchange(innermost_timed, this);
    start_ = std::chrono::steady_clock::now();
  }
}

Timed::~Timed() {
  if (sheet_ == nullptr) {
    return;
  }
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start_;
  innermost_timed = outer_;
  if (outer_ != nullptr) {
    outer_->inner_seconds_ += elapsed.count();
  }
  const std::scoped_lock lock(sheet_->mutex);
  sheet_->times[std::string(op_)].*account_ += elapsed.count() - inner_seconds_;
}

}  // namespace detail

Profiler::Profiler() : sheet_(std::make_shared<detail::Timesheet>()) {
  const std::scoped_lock lock(detail::sheets_mutex);
  detail::open_sheets.push_back(sheet_);
  detail::is_profiling = true;
}

Profiler::~Profiler() {
  const std::scoped_lock lock(detail::sheets_mutex);
  std::erase(detail::open_sheets, sheet_);
  detail::is_profiling = !detail::open_sheets.empty();
}

std::map<std::string, OperatorTime> Profiler::read() const {
  const std::scoped_lock lock(sheet_->mutex);
  return sheet_->times;
}

}  // namespace checknn
