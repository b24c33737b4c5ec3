#pragma once

#include "checknn/rules/argument_copies.h"
#include "checknn/rules/ops/cache.h"
#include "checknn/rules/random_state.h"
#include "checknn/rules/settle.h"
#include "checknn/rules/unmarked_writes.h"
#include "checknn/tensors/weights.h"

namespace checknn::detail {

// On whose behalf an operator runs.
struct Caller {
  Guard* guard;
  Stage stage = Stage::forward;
  // In a backward pass: the forward operator multiplied by a weight.
  bool had_weights = false;
  // Otherwise the call is only counted, and shown to the injection point.
  bool checks = true;
  bool is_in_graph = false;  // No module runs there, so its operands tell whose work it is.
  LayerCall layer = {};
  LayerCall::Role role = LayerCall::Role::none;
  const CacheWrite* cache_write = nullptr;  // If it is one, and only its pages are being written.
};

// Drops warnings, such as those that a first run has given already.
class Silence final : public c10::WarningHandler {
  void process(const c10::Warning& /*warning*/) override {}
};

// One call of an operator, as a rule sees it. It lives under an Unobserved.
class Call {
 public:
  using Tensors = c10::SmallVector<at::Tensor, 3>;

  // `outside` is the state in which the operator was called. A call that only judges an earlier run
  // has no `access`.
  Call(const Operator& op, c10::DispatchKeySet keys, torch::jit::Stack& stack, const Caller& caller,
       c10::impl::LocalDispatchKeySet outside, Access* access = nullptr);
  Call(const Call&) = delete;
  Call& operator=(const Call&) = delete;

  // The arguments as they were before the run, even those that it writes. A name that the overload
  // does not have gives None.
  Arguments arguments() const { return before_.arguments; }
  const c10::IValue& argument(size_t index) const { return before_.arguments.at(index); }
  const c10::IValue& argument(std::string_view name) const;
  // Undefined for None. A number becomes a tensor without dimensions.
  template <class Key>
  at::Tensor tensor(Key key) const {
    return as_tensor(argument(key));
  }
  double number(std::string_view name, double otherwise) const;

  // Whether all operands, and any results, are real tensors that we can read and none overlaps.
  bool is_dense() const;
  // The same, and they are on the CPU.
  bool is_dense_on_cpu() const;

  // `run` verifies every stored operand. Before it, a rule may take one over, to guard it by its
  // kept parities, or say which parts of an operand will be read.
  Weights::Member take_over(size_t index);
  bool is_stored(size_t index) const;
  void reads_only(size_t index, std::vector<Span> parts);
  // After the run: verifies the operands that other operators wrote. If one has to be restored, the
  // operator runs again, and this returns true.
  bool verify_operands();

  // Runs the operator, unless it has run, and passes its results through the injection point.
  void run();
  // Instead: leaves the operators that it calls to be checked one by one.
  void run_open();
  bool has_run() const { return has_run_; }
  bool has_run_open() const { return has_run_open_; }

  // What it returned, and then whatever else it wrote.
  const Tensors& results() const { return results_; }
  Result result(size_t index = 0);
  bool writes(std::string_view argument) const;
  // The first tensor that it returned, as it is: quantised, say. It may be undefined.
  at::Tensor returned() const;
  bool has_hidden_results() const { return has_hidden_results_; }

  // For a call on a device, which may be judged later and elsewhere: all that its run left.
  struct Record {
    Tensors results;
    c10::SmallVector<Place, 1> places;
    RandomState random_state;
    std::optional<PrecisionSettings> settings;
    bool is_dense;
    // For a call on copies of the tensors. It runs the original.
    std::function<Tensors()> run_again = nullptr;
  };
  Record record() const;
  // In place of running.
  void resume(const Record& record);
  // The device that it works on. None if it has no tensor, and names none.
  std::optional<c10::Device> device() const { return device_; }
  c10::DispatchKeySet keys() const { return keys_; }
  c10::impl::LocalDispatchKeySet outside() const { return outside_; }
  Place place_of(size_t index) const;
  // Shows the results to any injected faults: as they are computed, or once they are at rest.
  // `show_saved_operands` does the same before the run, for what the forward pass has saved.
  void show_saved_operands() const;
  void pass_injection_point(const Tensors& results, bool is_repeat, bool are_at_rest = false) const;

  // These change nothing that the first run left.
  Tensors run_again();
  Tensors run_on(torch::jit::Stack arguments);

  const RandomState& random_state() const { return random_state_; }
  Guard& guard() const { return *caller.guard; }
  bool may_save_operands() const;  // For the backward pass.
  bool reads_weights() const { return !stored_.empty(); }

  const Operator& op;
  Caller caller;
  Origin origin;

 private:
  struct StoredOperand {
    size_t index;
    at::Tensor part;
    Holder holder;
    bool needs_verifying = true;
    int64_t changes = 0;  // As the call began.
  };

  static at::Tensor as_tensor(const c10::IValue& value);
  void find_stored_operands(Arguments originals);
  Tensors execute(torch::jit::Stack& stack, bool open);
  std::span<const Span> parts_read(size_t index) const;
  void verify_stored_operands();
  void begin_reads(bool can_run_again);
  void run_first(bool open);

  c10::DispatchKeySet keys_;
  torch::jit::Stack& stack_;
  c10::impl::LocalDispatchKeySet outside_;
  ArgumentCopies before_;
  Tensors operands_;
  std::shared_ptr<Guard> writer_;  // Of an operand, if the call is named after that.
  c10::SmallVector<StoredOperand, 2> stored_;
  c10::SmallVector<Place, 1> places_;  // Those of an earlier run.
  using Parts = std::pair<size_t, std::vector<Span>>;
  c10::SmallVector<Parts, 2> parts_read_;
  RandomState random_state_;
  Tensors results_;
  std::optional<c10::Device> device_;
  std::function<Tensors()> run_original_;
  bool has_run_ = false;
  bool has_run_open_ = false;
  bool has_hidden_results_ = false;
  bool has_unusual_results_ = false;
};

}  // namespace checknn::detail
