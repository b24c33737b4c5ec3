#pragma once

#include <map>

#include "checknn/monitor/injection_point.h"
#include "checknn/monitor/monitor.h"
#include "checknn/tensors/stored.h"

namespace checknn::detail {

// All that is kept about one parameter, buffer or piece of an optimizer's state.
struct Slot {
  Slot(Guard& guard, std::string name) : value(guard, std::move(name)) {}

  Stored value;
  std::atomic<bool> is_trained = false;
  std::atomic<bool> is_optimizer_state = false;
  // How many gradients the model had produced, and writes the value had had, at the last scrub.
  std::atomic<int64_t> gradients_seen = 0;
  std::atomic<int64_t> writes_seen = 0;
  std::atomic<int64_t> scrubbed_bytes = 0;  // In this round.
};

// How far a screen has widened itself because honest data kept tripping it.
class Widening {
 public:
  double factor() const { return factor_.load(std::memory_order_relaxed); }
  void passed(double worst_ratio);
  void cleared(double worst_ratio, double cap);

 private:
  std::atomic<double> factor_ = 1;
  std::atomic<int> recent_clearings_ = 0;
};

// The checking state of one layer. A module of either language holds one and has no other state.
class Guard : public std::enable_shared_from_this<Guard> {
 public:
  // A null monitor stands for a new one that raises.
  static std::shared_ptr<Guard> make(std::string name, Code code = {},
                                     std::shared_ptr<Monitor> monitor = nullptr);
  ~Guard();

  // Traced graphs name their layers by these handles. An unknown one, as in a graph saved by
  // another process, gives null.
  const at::Tensor& handle() const { return handle_; }
  static std::shared_ptr<Guard> find(const at::Tensor& handle);

  std::string name() const;
  void set_name(std::string name);
  Code code() const { return code_; }
  void set_code(Code code) { code_ = code; }
  Monitor& monitor() const { return *monitor_; }
  std::shared_ptr<Monitor> shared_monitor() const;
  void set_monitor(std::shared_ptr<Monitor> monitor);

  Slot& slot(std::string_view name);
  // Seals as they are copied and pickled. Each binds to the next tensor with its very bits.
  std::map<std::string, Checksums> export_seals();
  void import_seals(std::map<std::string, Checksums> seals);
  void for_each_slot(c10::function_ref<void(Slot&)> visit);

  // Whether every operator that the layer's module runs is checked, forward and backward.
  std::atomic<bool> checks_operators = false;
  // Whether an operator that reads its weights counts as this layer's, whoever calls it.
  std::atomic<bool> claims_weights = false;
  // Whether it is a layer such as Linear, whose results are those of its products.
  std::atomic<bool> is_for_products = false;
  // Whether its program knows nothing of checknn, and so cannot announce an unusual edit.
  std::atomic<bool> is_uninvited = false;

  // Between a block and the next on the same model, its tensors are nobody's. It keeps the
  // checksums and parities of those that nothing writes meanwhile.
  std::atomic<bool> is_resting = false;
  // Gives the number of tensors whose checksums still hold.
  int64_t resume();

  // The guard of the protected model that it is part of, if there is one.
  std::shared_ptr<Guard> head() const;
  void set_head(const std::shared_ptr<Guard>& head);

  InjectionPoint& injection_point() { return injection_point_; }
  // Passes a result through the layer's point and its monitor's.
  bool has_injection() const {
    return injection_point_.is_armed() || monitor()._injection_point().is_armed();
  }
  void pass(Place place, const at::Tensor& tensor) const;
  Widening& widening(Stage stage, bool of_bias);
  Counters& counters() const { return monitor()._counters(); }
  bool repairs() const { return monitor().on_mismatch() == Policy::repair; }

  // The number of weight gradients that the layer has produced.
  std::atomic<int64_t>& gradients() { return gradients_; }

  // Tells the monitor of a fault, and returns true if the caller must go on to raise it.
  [[nodiscard]] bool record(Report& report, const Evidence& evidence = {});
  // Tells the monitor of a fault, and raises it if the policy says so.
  void resolve(Report& report, const Evidence& evidence = {});
  // Tells of an accepted edit, or resolves a fault.
  void resolve(Stored::Outcome& outcome);
  // Tells of a change in memory that may have been meant, and has been accepted.
  void doubt_change(Report& report, std::string_view kind);

  // Counts something as unchecked, and logs why the first time.
  void skip(std::string_view what);
  // Runs a check. If that fails, for want of memory say, skips it and returns false.
  bool run_or_skip(std::string_view what, c10::function_ref<void()> check);

  // The memory that is kept for checking: to measure it, and to corrupt it in tests.
  std::vector<std::span<std::byte>> memory();

 private:
  Guard(std::string name, Code code);
  void warn_once(std::string_view message);

  at::Tensor handle_;
  std::atomic<Code> code_;
  std::atomic<Monitor*> monitor_ = nullptr;
  InjectionPoint injection_point_;
  Warnings warnings_;
  std::array<Widening, 4> widenings_;
  std::atomic<int64_t> gradients_ = 0;
  Slot* weight_ = nullptr;
  Slot* bias_ = nullptr;

  mutable std::mutex mutex_;
  std::string name_;
  std::weak_ptr<Guard> head_;
  // Every monitor that we have had, the current one last: another thread may still be using one.
  std::vector<std::shared_ptr<Monitor>> monitors_;
  std::map<std::string, Slot, std::less<>> slots_;
};

// A parameter or a buffer, and the layer that guards it.
struct Guarded {
  std::shared_ptr<Guard> guard;
  std::string name;
  at::Tensor tensor;
  bool is_buffer = false;

  Slot& slot() const { return guard->slot(name); }
  Holder holder() const { return {guard, &slot().value, tensor}; }
};

}  // namespace checknn::detail
